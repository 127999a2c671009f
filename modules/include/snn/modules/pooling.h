#pragma once

#include "snn/core/module.h"

namespace snn {

namespace cpu {
struct Pooling;
}

enum class PoolKind : uint8_t { max, average, sum };

struct PoolOptions : Options<PoolOptions> {
  PoolOptions() = default;
  PoolOptions(int64_t kernel) { kernel_size(kernel); }
  PoolOptions(const Shape& kernel) { kernel_size(kernel); }

  Option<Shape> kernel_size{this, "kernel_size", required, "one size, or height and width",
                            at_least(1)};
  Optional<Shape> stride{this, "stride", unset, "step between windows; else kernel_size",
                         at_least(1)};
  Option<Shape> padding{this, "padding", 0, "padding on each side; at most half the kernel",
                        at_least(0)};
};

struct AdaptivePoolOptions : Options<AdaptivePoolOptions> {
  AdaptivePoolOptions() = default;
  AdaptivePoolOptions(int64_t size) { output_size(size); }
  AdaptivePoolOptions(const Shape& sizes) { output_size(sizes); }

  Option<Shape> output_size{this, "output_size", required, "one size, or height and width",
                            at_least(1)};
};

namespace detail {

/// Pools each channel of an image over windows, as torch does. Spikes pooled by their maximum stay
/// spikes: the output fires if anything in the window did.
class Pool : public Module {
 public:
  /// Those of the last call.
  friend const cpu::Pooling& windows_of(const Pool& pool) { return *pool.windows_; }

 protected:
  void define(PoolKind kind, const PoolOptions& options);
  void define(PoolKind kind, const AdaptivePoolOptions& options);

  Shape prepare(const Shape& input) override;
  void process(Ports inputs, SignalPtr& output) override;
  bool memoryless() const override { return true; }
  bool reads_rows_once() const override { return true; }
  OptionChange option_change(const std::string& /*option*/) const override {
    return OptionChange::applies;
  }

 private:
  void pool_tensors(const SignalPtr& input, const SignalPtr& output);

  PoolKind kind_ = PoolKind::max;
  Shape kernel_, stride_, padding_, output_size_, input_;
  std::shared_ptr<const cpu::Pooling> windows_;
};

}  // namespace detail

template <PoolKind kind, class OptionsType>
class PoolImpl : public Configured<PoolImpl<kind, OptionsType>, OptionsType, detail::Pool> {
 public:
  explicit PoolImpl(const OptionsType& given)
      : Configured<PoolImpl, OptionsType, detail::Pool>(given) {
    this->define(kind, given);
  }

 protected:
  void refresh() override { this->define(kind, this->options); }
};

using MaxPool2dImpl = PoolImpl<PoolKind::max, PoolOptions>;
using AvgPool2dImpl = PoolImpl<PoolKind::average, PoolOptions>;
using SumPool2dImpl = PoolImpl<PoolKind::sum, PoolOptions>;
using AdaptiveMaxPool2dImpl = PoolImpl<PoolKind::max, AdaptivePoolOptions>;
using AdaptiveAvgPool2dImpl = PoolImpl<PoolKind::average, AdaptivePoolOptions>;
TORCH_MODULE(MaxPool2d);
TORCH_MODULE(AvgPool2d);
TORCH_MODULE(SumPool2d);
TORCH_MODULE(AdaptiveMaxPool2d);
TORCH_MODULE(AdaptiveAvgPool2d);

}  // namespace snn
