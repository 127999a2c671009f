// Opt-in: snn/all.h has this header, and snn/snn.h does not.
#pragma once

#include "snn/modules/connection.h"

namespace snn {

struct Conv1dOptions : ConnectionOptions<Conv1dOptions> {
  Conv1dOptions() = default;
  Conv1dOptions(int64_t in, int64_t out, int64_t kernel) {
    in_channels(in).out_channels(out).kernel_size(kernel);
  }

  Option<int64_t> in_channels{this, "in_channels", required, "channels of the input",
                              between(1, 1 << 20)};
  Option<int64_t> out_channels{this, "out_channels", required, "number of filters",
                               between(1, 1 << 20)};
  Option<int64_t> kernel_size{this, "kernel_size", required, "taps of a filter",
                              between(1, 1 << 16)};
  Option<int64_t> stride{this, "stride", 1, "step between positions", between(1, 1 << 30)};
  Option<int64_t> padding{this, "padding", 0, "zeros on each side", between(0, 1 << 30)};
  Option<int64_t> dilation{this, "dilation", 1, "spacing of the kernel's taps",
                           between(1, 1 << 30)};
  Option<int64_t> groups{this, "groups", 1, "separate sets of channels", at_least(1)};
  Option<bool> bias{this, "bias", true, "add a learned constant to each filter in each step"};
};

/// torch's cross-correlation along the last axis of each step's `[channels, length]`, such as the
/// bands of a spectrogram. `weight` is `[out, in / groups, kernel_size]`.
class Conv1dImpl : public Configured<Conv1dImpl, Conv1dOptions, ConnectionLayerImpl> {
 public:
  explicit Conv1dImpl(const Conv1dOptions& given);
  Conv1dImpl(int64_t in, int64_t out, int64_t kernel)
      : Conv1dImpl(Conv1dOptions(in, out, kernel)) {}

  int64_t sharing() const override { return target_shape().numel() / options.out_channels(); }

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

 private:
  std::tuple<Tensor, Tensor, Tensor> go_back(const Tensor& targets, const Tensor& sources,
                                             const Tensor& weights, bool to_sources) const;
  void list(int64_t channel, int64_t tap, int64_t filter, int64_t partner);

  std::vector<int64_t> slots_;
  std::vector<int32_t> partners_;
};
TORCH_MODULE(Conv1d);

}  // namespace snn
