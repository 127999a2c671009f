// Opt-in: snn/all.h has this header, and snn/snn.h does not.
#pragma once

#include "snn/core/module.h"

namespace snn {

struct LayerNormOptions : Options<LayerNormOptions> {
  LayerNormOptions() = default;
  LayerNormOptions(int64_t size) { shape(Shape(size)); }
  LayerNormOptions(const Shape& sizes) { shape(sizes); }

  Option<Shape> shape{this, "shape", required, "the last axes of a sample, which share statistics",
                      at_least(1)};
  Option<double> eps{this, "eps", 1e-5, "added to the variance", above(0)};
  Option<bool> affine{this, "affine", true, "learn a weight and a bias for each value"};
};

/// y = (x - mean) / sqrt(var + eps) * weight + bias, with the statistics of one step of one sample.
/// Unlike a batch norm it is the same in training and in eval mode, so it also suits cycles.
class LayerNormImpl : public Configured<LayerNormImpl, LayerNormOptions> {
 public:
  explicit LayerNormImpl(const LayerNormOptions& given);

  /// Undefined unless it is `affine`.
  Tensor weight, bias;

 protected:
  Shape prepare(const Shape& input) override;
  void process(Ports inputs, SignalPtr& output) override;
  bool memoryless() const override { return true; }
  OptionChange option_change(const std::string& option) const override {
    return option == "eps" ? OptionChange::applies : OptionChange::refused;
  }
};
TORCH_MODULE(LayerNorm);

}  // namespace snn
