#pragma once

#include "snn/core/module.h"

namespace snn {

struct BatchNormOptions : Options<BatchNormOptions> {
  BatchNormOptions() = default;
  BatchNormOptions(int64_t features) { num_features(features); }

  Option<int64_t> num_features{this, "num_features", required, "channels or neurons", at_least(1)};
  Option<double> eps{this, "eps", 1e-5, "added to the variance", above(0)};
  Option<double> momentum{this, "momentum", 0.1,
                          "weight of each step in the running statistics; 0 averages all steps",
                          between(0, 1)};
};

/// Batch norm over the first axis of a sample: y = (x - mean) / sqrt(var + eps) * weight + bias.
/// In training each step is normalised by its own statistics, and updates the running ones, which
/// eval mode uses. As a neuron's `norm` option it acts on the membrane instead of the current.
class BatchNormImpl : public Configured<BatchNormImpl, BatchNormOptions> {
 public:
  explicit BatchNormImpl(const BatchNormOptions& options);

  Tensor weight, bias, running_mean, running_var, num_batches_tracked;

  /// The third mode, which overrides train and eval: it normalises by the running statistics and
  /// keeps updating them. It needs no labels, and works at batch 1 and in a frozen network.
  void set_adapting(bool on) { adapting_ = on; }
  bool adapting() const { return adapting_ != 0; }
  void reset_parameters();

 protected:
  Shape prepare(const Shape& input) override;
  void process(Ports inputs, SignalPtr& output) override;
  bool memoryless() const override { return is_affine(); }

 private:
  friend class NeuronImpl;

  /// Whether it is a fixed map at present, y = scale * x + shift.
  bool is_affine() const { return !is_training() && !adapting(); }
  /// One step `[B, ...]`. If `backward` is given, it gets the step's backward pass.
  Tensor normalise(const Tensor& given, std::function<Tensor(const Tensor&)>* backward);
  double count_step();
  void adapt(const Tensor& x);

  int64_t adapting_ = 0;
  Tensor scale_, shift_;  // on a native placement, padded as a NeuronPass::Table is
};
TORCH_MODULE(BatchNorm);

/// Switches the third mode of every norm inside `module`.
void adapt_norms(torch::nn::Module& module, bool on = true);

}  // namespace snn
