#pragma once

#include "snn/modules/connection.h"

namespace snn {

namespace detail {

/// Every source to every target: I = W s + b.
class DenseConnection : public ConnectionLayerImpl {
 public:
  std::optional<Shape> input_shape() const override { return weight.size(1); }
  std::optional<Shape> output_shape() const override { return whole_targets_; }

 protected:
  Shape bind_sources(const Shape& sources) override;
  Tensor apply_weights(const Tensor& sources, const Tensor& weights) const override;
  Tensor apply_transposed(const Tensor& targets, const Tensor& weights) const override;
  Tensor outer(const Tensor& sources, const Tensor& targets) const override;
  Fan from_source(int64_t source) override;
  Fan to_target(int64_t target) override;
  bool prefers_events(Signal& input) const override;
  void propagate(Signal& input, Signal& output) override;
  void gather_gradient(Signal& input, Signal& output_gradient, float* gradient) override;
  Tensor propagate_backward(Signal& output_gradient) override;
  OptionChange option_change(const std::string& option) const override;

  int64_t whole_targets_ = 0;

 private:
  int64_t sources_ = 0, targets_ = 0;
};

}  // namespace detail

struct LinearOptions : ConnectionOptions<LinearOptions> {
  LinearOptions() = default;
  LinearOptions(int64_t in, int64_t out) { in_features(in).out_features(out); }

  Option<int64_t> in_features{this, "in_features", required, "number of sources",
                              between(1, 1 << 30)};
  Option<int64_t> out_features{this, "out_features", required, "number of targets",
                               between(1, 1 << 30)};
  Option<bool> bias{this, "bias", true, "add a learned constant to each target in each step"};
  Optional<Values> mask{this, "mask", unset, "[out, in]: 0 where there is no synapse"};
};

/// A dense connection, or a masked one. `weight` is `[out, in]`.
///
///     Linear link(LinearOptions(784, 512).bias(false).delay(2));
class LinearImpl : public Configured<LinearImpl, LinearOptions, detail::DenseConnection> {
 public:
  explicit LinearImpl(const LinearOptions& given);
  LinearImpl(int64_t in, int64_t out) : LinearImpl(LinearOptions(in, out)) {}

 protected:
  void wire() override;
};
TORCH_MODULE(Linear);

struct LateralOptions : ConnectionOptions<LateralOptions> {
  LateralOptions() = default;
  LateralOptions(int64_t size) { features(size); }

  Option<int64_t> features{this, "features", required, "neurons at each end", between(1, 1 << 30)};
};

/// Each neuron to all the others: a square connection without its diagonal.
class LateralImpl : public Configured<LateralImpl, LateralOptions, detail::DenseConnection> {
 public:
  explicit LateralImpl(const LateralOptions& given);

 protected:
  void wire() override;
};
TORCH_MODULE(Lateral);

}  // namespace snn
