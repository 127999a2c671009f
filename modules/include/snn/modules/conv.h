#pragma once

#include "snn/modules/connection.h"

namespace snn {

namespace cpu {
struct Convolution;
}

struct Conv2dOptions : ConnectionOptions<Conv2dOptions> {
  Conv2dOptions() = default;
  Conv2dOptions(int64_t in, int64_t out, const Shape& kernel) {
    in_channels(in).out_channels(out).kernel_size(kernel);
  }

  Option<int64_t> in_channels{this, "in_channels", required, "channels of the input",
                              between(1, 1 << 20)};
  Option<int64_t> out_channels{this, "out_channels", required, "number of filters",
                               between(1, 1 << 20)};
  Option<Shape> kernel_size{this, "kernel_size", required, "one size, or height and width",
                            between(1, 1 << 16)};
  Option<Shape> stride{this, "stride", 1, "step between positions", at_least(1)};
  Option<Shape> padding{this, "padding", 0, "zeros on each side", at_least(0)};
  Option<Shape> dilation{this, "dilation", 1, "spacing of the kernel's taps", at_least(1)};
  Option<int64_t> groups{this, "groups", 1, "separate sets of channels", at_least(1)};
  Option<bool> bias{this, "bias", true, "add a learned constant to each filter in each step"};
};

/// torch's cross-correlation, driven by events. `weight` is `[out, in / groups, height, width]`.
class Conv2dImpl : public Configured<Conv2dImpl, Conv2dOptions, ConnectionLayerImpl> {
 public:
  explicit Conv2dImpl(const Conv2dOptions& given);
  Conv2dImpl(int64_t in, int64_t out, int64_t kernel)
      : Conv2dImpl(Conv2dOptions(in, out, kernel)) {}

  int64_t sharing() const override;

 protected:
  Role role() const override { refuse_division("a convolution shares its weights"); }
  void wire() override;
  Shape bind_sources(const Shape& sources) override;
  Tensor apply_weights(const Tensor& sources, const Tensor& weights) const override;
  Tensor apply_transposed(const Tensor& targets, const Tensor& weights) const override;
  Tensor outer(const Tensor& sources, const Tensor& targets) const override;
  Fan from_source(int64_t source) override;
  Fan to_target(int64_t target) override;
  OptionChange option_change(const std::string& option) const override;
  bool prefers_events(Signal& input) const override;
  void propagate(Signal& input, Signal& output) override;
  void gather_gradient(Signal& input, Signal& output_gradient, float* gradient) override;
  Tensor propagate_backward(Signal& output_gradient) override;

 private:
  bool has_dense_kernels(int64_t rows) const override;
  void propagate_dense(Signal& input, Signal& output) override;
  bool gradient_prefers_events(Signal& input) const override;
  void add_dense_gradient(Signal& input, Signal& output_gradient, float* gradient) override;
  void propagate_dense_backward(const SignalPtr& output_gradient, Signal& input) override;
  Fan listed() const;

  Shape kernel_, stride_, padding_, dilation_;
  std::shared_ptr<const cpu::Convolution> geometry_;
  std::vector<int64_t> slots_;
  std::vector<int32_t> partners_;
};
TORCH_MODULE(Conv2d);

}  // namespace snn
