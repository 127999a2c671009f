#pragma once

#include "snn/modules/linear.h"

namespace snn {

/// The learned delays of a `Linear`. In training, each of its synapses is a blur over all the axons
/// of its source, so that the connection is a dense matrix from the axons to the targets.
class LearnedDelays {
 public:
  explicit LearnedDelays(LinearImpl& owner);

  /// Takes the delays that were just drawn as the real ones.
  void start();
  void project();
  /// Keeps `delay` and `learned_delay` in step, whichever of them was changed.
  void follow_changes();
  /// Once for each call.
  void prepare();
  void transmit(const SignalPtr& axons, const SignalPtr& output);

 private:
  using Version = std::pair<const void*, int64_t>;

  /// `[delays, sources, targets]`, but for `weights`, which is `[axons, targets]`.
  struct Blur {
    double sigma;
    Tensor shares, weights, weight;
  };

  double sigma() const;
  Tensor taps() const;
  void round();
  void backward(Tape& tape, const Blur& blur, Signal& axons, const Tensor& values, Signal& output,
                bool frozen);
  void finish(Tape& tape, const Blur& blur);

  LinearImpl* owner_;
  int64_t updates_ = 0;
  bool trained_ = false;  // in the last sample
  std::array<Version, 2> rounded_;
  std::array<Version, 3> blurred_;
  std::shared_ptr<const Blur> blur_;
};

}  // namespace snn
