#pragma once

#include "snn/core/module.h"

namespace snn {

struct PoissonEncoderOptions : Options<PoissonEncoderOptions> {
  Option<double> gain{this, "gain", 1, "probability of a spike per step for an input of 1",
                      at_least(0)};
  Optional<double> rate{this, "rate", unset, "instead of gain: Hz for an input of 1", at_least(0)};
  Optional<Shape> shape{this, "shape", unset, "neurons; else taken from the input", at_least(1)};
  Optional<double> dt{this, "dt", unset, "length of a step, ms; else the network's", above(0)};
};

/// Fires independently in each step, with probability gain * x (or rate * dt * x), at most 1.
class PoissonEncoderImpl : public Configured<PoissonEncoderImpl, PoissonEncoderOptions> {
 public:
  explicit PoissonEncoderImpl(const PoissonEncoderOptions& given = {}) : Configured(given) {}

  std::optional<Shape> input_shape() const override { return options.shape(); }
  std::optional<Shape> output_shape() const override { return options.shape(); }
  bool spiking() const override { return true; }

 protected:
  Shape prepare(const Shape& input) override;
  void process(Ports inputs, SignalPtr& output) override;
  OptionChange option_change(const std::string& /*option*/) const override {
    return OptionChange::applies;
  }
};
TORCH_MODULE(PoissonEncoder);

struct LatencyEncoderOptions : Options<LatencyEncoderOptions> {
  LatencyEncoderOptions() = default;
  LatencyEncoderOptions(int64_t steps) { duration(steps); }

  Option<int64_t> duration{this, "duration", required, "steps that the code spans", at_least(1)};
  Option<double> threshold{this, "threshold", 0, "inputs up to this stay silent"};
};

/// Fires once, the sooner the larger x in [0, 1] is: at step round((duration - 1) (1 - x)).
class LatencyEncoderImpl : public Configured<LatencyEncoderImpl, LatencyEncoderOptions> {
 public:
  explicit LatencyEncoderImpl(const LatencyEncoderOptions& given) : Configured(given) {}
  bool spiking() const override { return true; }

 protected:
  void process(Ports inputs, SignalPtr& output) override;
  OptionChange option_change(const std::string& /*option*/) const override {
    return OptionChange::applies;
  }
};
TORCH_MODULE(LatencyEncoder);

struct DirectEncoderOptions : Options<DirectEncoderOptions> {
  Option<double> gain{this, "gain", 1, "factor on the input"};
  Option<double> offset{this, "offset", 0, "constant added after the gain"};
};

/// Passes gain * x + offset on as a current. After a static input, the connection that follows
/// computes one step for all.
class DirectEncoderImpl : public Configured<DirectEncoderImpl, DirectEncoderOptions> {
 public:
  explicit DirectEncoderImpl(const DirectEncoderOptions& given = {}) : Configured(given) {}

 protected:
  void process(Ports inputs, SignalPtr& output) override;
  bool memoryless() const override { return true; }
  OptionChange option_change(const std::string& /*option*/) const override {
    return OptionChange::applies;
  }
};
TORCH_MODULE(DirectEncoder);

}  // namespace snn
