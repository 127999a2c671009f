#pragma once

#include "layers/device_norm.h"
#include "snn/modules/dynamics.h"

namespace snn::detail {

/// Takes a population on a device through steps that each need statistics of the whole batch: for
/// a norm on the membrane, or for training noise. The model's kernel runs twice in each step, first
/// to show its membranes and then to normalise them and fire. The backward pass mirrors that.
class BatchSteps {
 public:
  /// `norm` may be null. `normal` is the noise's N(0, 1), `[T, B, ...]`, or undefined.
  struct Midway {
    BatchNormImpl* norm;
    double noise;
    Tensor normal;
  };

  BatchSteps(Shape shape, const Placement& placement)
      : shape_(std::move(shape)), placement_(placement) {}

  void forward(const Dynamics& dynamics, const NeuronPass& pass, const Midway& midway, bool record);
  void backward(const Dynamics& dynamics, const NeuronPass& pass) const;

 private:
  Shape shape_;
  Placement placement_;
  std::optional<DeviceNorm> norm_;
  Tensor membranes_;  // before the norm, `[T, count, channels]`; only one step unless recorded
};

}  // namespace snn::detail
