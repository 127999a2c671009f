#pragma once

#include "snn/modules/connection.h"

namespace snn {

namespace cpu {
class PackedMatrix;
}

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
  Fan with_delay(const Fan& fan, int64_t steps) override;
  bool prefers_events(Signal& input) const override;
  void propagate(Signal& input, Signal& output) override;
  void gather_gradient(Signal& input, Signal& output_gradient, float* gradient) override;
  Tensor propagate_backward(Signal& output_gradient) override;
  OptionChange option_change(const std::string& option) const override;

  int64_t whole_targets_ = 0;

 private:
  bool has_dense_kernels(int64_t rows) const override;
  void propagate_dense(Signal& input, Signal& output) override;
  bool gradient_prefers_events(Signal& input) const override;
  void add_dense_gradient(Signal& input, Signal& output_gradient, float* gradient) override;
  void propagate_dense_backward(const SignalPtr& output_gradient, Signal& input) override;
  bool feed_back(Module& population, int64_t steps) override;
  void index_delays();

  int64_t sources_ = 0, targets_ = 0;
  // The weights as the steps of a sweep share them, and the tensor that they were taken from.
  std::shared_ptr<const cpu::PackedMatrix> transposed_;
  Tensor transposed_from_;
  // With a delay per synapse: each source's targets in the order of their delays, and where those
  // of each source and delay start.
  std::vector<int32_t> by_delay_;
  std::vector<int64_t> starts_, slots_;
  int64_t indexed_revision_ = -1;
};

}  // namespace detail

/// Delays that are learned, as in DCLS (Hammouamri et al. 2024). In training, a synapse with the
/// real delay d spreads its weight over the delays n in proportion to exp(-(n - d)^2 / (2
/// sigma^2)). In eval mode it has the one delay round(d).
struct LearnDelaysOptions : Options<LearnDelaysOptions> {
  Optional<double> sigma{this, "sigma", unset, "width at the start, steps; else half the span",
                         above(0)};
  Option<double> final_sigma{this, "final_sigma", 0.5, "width at the end, steps", above(0)};
  Option<int64_t> anneal{this, "anneal", 300,
                         "backward passes over which sigma falls geometrically to that",
                         at_least(0)};
};
/// `true` stands for the defaults.
void decode(const Description& from, std::optional<LearnDelaysOptions>& value);

struct LinearOptions : ConnectionOptions<LinearOptions> {
  LinearOptions() = default;
  LinearOptions(int64_t in, int64_t out) { in_features(in).out_features(out); }

  Option<int64_t> in_features{this, "in_features", required, "number of sources",
                              between(1, 1 << 30)};
  Option<int64_t> out_features{this, "out_features", required, "number of targets",
                               between(1, 1 << 30)};
  Option<bool> bias{this, "bias", true, "add a learned constant to each target in each step"};
  Optional<Values> mask{this, "mask", unset, "[out, in]: 0 where there is no synapse"};
  Optional<LearnDelaysOptions> learn_delays{this, "learn_delays", unset,
                                            "learn each synapse's delay, from delay to max_delay"};
};

/// A dense connection, or a masked one. `weight` is `[out, in]`.
///
///     Linear link(LinearOptions(784, 512).bias(false).delay(2));
class LinearImpl : public Configured<LinearImpl, LinearOptions, detail::DenseConnection> {
 public:
  explicit LinearImpl(const LinearOptions& given);
  LinearImpl(int64_t in, int64_t out) : LinearImpl(LinearOptions(in, out)) {}

  /// With `learn_delays`, the real delays in steps, which `delay` follows by rounding.
  Tensor learned_delay;

 protected:
  void wire() override;
  void project_parameters() override;
  Role role() const override;

 private:
  void follow_children() override;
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
