#pragma once

#include "cpu/sampling.h"
#include "layers/fused_norm.h"
#include "snn/modules/dynamics.h"

namespace snn::detail {

/// Takes a population through steps that each need statistics of the whole batch: for a norm on the
/// membrane, or for training noise. The model's kernel runs twice in each step, first to show its
/// membranes and then to normalise them and fire. The backward pass mirrors that.
class BatchSteps {
 public:
  /// `norm` may be null. `draws` are those of the noise, if there is any.
  struct Midway {
    BatchNormImpl* norm;
    double noise;
    std::optional<cpu::Draws> draws;
  };

  BatchSteps(Shape shape, const Placement& placement)
      : shape_(std::move(shape)), placement_(placement) {}

  void forward(const Dynamics& dynamics, const NeuronPass& pass, const Midway& midway, bool record);
  void backward(const Dynamics& dynamics, const NeuronPass& pass) const;

 private:
  /// That of one step, with the tensors that it points into.
  struct Noise {
    NeuronPass::Midway::Noise arrays;
    Tensor normal, sigma;
  };

  Noise noise_on_cpu(const Midway& midway, const Tensor& v, int64_t t) const;
  Noise noise_on_device(const Midway& midway, const Tensor& v, const Tensor& normal) const;

  Shape shape_;
  Placement placement_;
  std::optional<FusedNorm> norm_;
  Tensor membranes_;  // before the norm, `[T, count, channels]`; only one step unless recorded
  std::vector<Noise> noise_;  // if the backward pass replays the steps
};

}  // namespace snn::detail
