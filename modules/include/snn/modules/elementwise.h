#pragma once

#include "snn/core/module.h"

namespace snn {

namespace detail {
struct DropoutMask;
}

struct DropoutOptions : Options<DropoutOptions> {
  DropoutOptions() = default;
  DropoutOptions(double probability) { p(probability); }

  Option<double> p{this, "p", 0.5, "probability of dropping a neuron", between(0, 1)};
  Optional<std::string> per{
      this, "per", unset, "how long a choice lasts; else a sample. Torch's own draws for each step",
      one_of({"sample", "step"})};
};

/// In training, silences neurons at random, and scales the rest by 1 / (1 - p).
class DropoutImpl : public Configured<DropoutImpl, DropoutOptions> {
 public:
  explicit DropoutImpl(const DropoutOptions& given = {}) : Configured(given) {}

 protected:
  Shape prepare(const Shape& input) override;
  void process(Ports inputs, SignalPtr& output) override;
  bool memoryless() const override { return !is_training() || options.per() != "step"; }
  void refresh() override { mask_.reset(); }
  OptionChange option_change(const std::string& /*option*/) const override {
    return OptionChange::applies;
  }

 private:
  friend struct detail::DropoutMask;

  Tensor draw_mask(const Shape& shape, int64_t first_step, int64_t steps) const;

  Tensor mask_;  // not state: it follows from the clock that it was drawn at
  Clock drawn_at_;
};
TORCH_MODULE(Dropout);

struct ActivationOptions : Options<ActivationOptions> {};

enum class ActivationKind : uint8_t { relu, sigmoid, tanh };

/// A function of each value alone.
template <ActivationKind kind>
class ActivationImpl : public Configured<ActivationImpl<kind>, ActivationOptions> {
 public:
  explicit ActivationImpl(const ActivationOptions& given = {})
      : Configured<ActivationImpl, ActivationOptions>(given) {}

 protected:
  void process(Ports inputs, SignalPtr& output) override;
  bool memoryless() const override { return true; }
};
using ReLUImpl = ActivationImpl<ActivationKind::relu>;
using SigmoidImpl = ActivationImpl<ActivationKind::sigmoid>;
using TanhImpl = ActivationImpl<ActivationKind::tanh>;
TORCH_MODULE(ReLU);
TORCH_MODULE(Sigmoid);
TORCH_MODULE(Tanh);

struct FlattenOptions : Options<FlattenOptions> {};

/// Makes each sample a vector, in channel, row, column order.
class FlattenImpl : public Configured<FlattenImpl, FlattenOptions> {
 public:
  explicit FlattenImpl(const FlattenOptions& given = {}) : Configured(given) {}

 protected:
  Shape prepare(const Shape& input) override { return input.numel(); }
  void process(Ports inputs, SignalPtr& output) override;
  bool memoryless() const override { return true; }
};
TORCH_MODULE(Flatten);

struct UnflattenOptions : Options<UnflattenOptions> {
  UnflattenOptions() = default;
  UnflattenOptions(const Shape& sizes) { shape(sizes); }

  Option<Shape> shape{this, "shape", required, "shape of each sample afterwards", at_least(1)};
};

/// Gives each sample another shape with as many values.
class UnflattenImpl : public Configured<UnflattenImpl, UnflattenOptions> {
 public:
  explicit UnflattenImpl(const UnflattenOptions& given) : Configured(given) {}
  std::optional<Shape> output_shape() const override { return options.shape(); }

 protected:
  Shape prepare(const Shape& input) override;
  void process(Ports inputs, SignalPtr& output) override;
  bool memoryless() const override { return true; }
  OptionChange option_change(const std::string& /*option*/) const override {
    return OptionChange::applies;
  }
};
TORCH_MODULE(Unflatten);

}  // namespace snn
