#include "snn/modules/conv.h"

#include <atomic>

#include "both_axes.h"
#include "cpu/convolution.h"

namespace snn {
namespace {

cpu::Images images_of(Signal& signal) {
  return {signal.events(), signal.rows(), signal.activity()};
}

}  // namespace

Conv2dImpl::Conv2dImpl(const Conv2dOptions& given)
    : Configured(given),
      kernel_(both_axes("kernel_size", given.kernel_size())),
      stride_(both_axes("stride", given.stride())),
      padding_(both_axes("padding", given.padding())),
      dilation_(both_axes("dilation", given.dilation())) {
  if (given.in_channels() % given.groups() || given.out_channels() % given.groups()) {
    throw OptionError({"groups"}, "must divide in_channels and out_channels");
  }
  define(options.settings());
}

void Conv2dImpl::wire() {
  const Shape sizes =
      kernel_.after({options.out_channels(), options.in_channels() / options.groups()});
  wire_dense(sizes, {1, 2, 3, 0}, options.bias(), static_cast<double>(sizes[0] * kernel_.numel()));
}

Shape Conv2dImpl::bind_sources(const Shape& sources) {
  if (!sources.is_image() || sources[0] != options.in_channels()) {
    throw ShapeError(label(), " takes images [", options.in_channels(),
                     ", height, width], but gets ", c10::IntArrayRef(sources),
                     "; make the channels agree, or put an Unflatten before it");
  }
  const auto sweep = [&](size_t axis) {
    const int64_t in = sources[1 + axis];
    const int64_t room = in + 2 * padding_[axis] - dilation_[axis] * (kernel_[axis] - 1) - 1;
    return cpu::Sweep(in, room < 0 ? 0 : room / stride_[axis] + 1, kernel_[axis], stride_[axis],
                      padding_[axis], dilation_[axis]);
  };
  if (!geometry_ || geometry_->y.in != sources[1] || geometry_->x.in != sources[2]) {
    geometry_ = std::make_shared<cpu::Convolution>(cpu::Convolution{
        sweep(0), sweep(1), options.in_channels(), options.out_channels(), options.groups()});
  }
  const cpu::Convolution& shape = *geometry_;
  if (shape.y.out == 0 || shape.x.out == 0) {
    throw ShapeError(label(), " has a kernel larger than its input ", c10::IntArrayRef(sources),
                     "; pad it, or use a smaller kernel");
  }
  return {shape.filters, shape.y.out, shape.x.out};
}

int64_t Conv2dImpl::sharing() const { return target_shape().numel() / options.out_channels(); }

Tensor Conv2dImpl::apply_weights(const Tensor& sources, const Tensor& weights) const {
  return at::conv2d(sources, weights.contiguous(at::MemoryFormat::ChannelsLast), {}, stride_,
                    padding_, dilation_, options.groups());
}

Tensor Conv2dImpl::apply_transposed(const Tensor& targets, const Tensor& weights) const {
  const Tensor like =
      empty_rows({targets.size(0)}, source_shape(), {targets.device(), targets.scalar_type()});
  return std::get<0>(at::convolution_backward(
      targets, like, weights.contiguous(at::MemoryFormat::ChannelsLast), {}, stride_, padding_,
      dilation_, false, {0, 0}, options.groups(), {true, false, false}));
}

Tensor Conv2dImpl::outer(const Tensor& sources, const Tensor& targets) const {
  return std::get<1>(at::convolution_backward(
      targets, sources, weight.to(sources.scalar_type()).contiguous(at::MemoryFormat::ChannelsLast),
      {}, stride_, padding_, dilation_, false, {0, 0}, options.groups(), {false, true, false}));
}

Fan Conv2dImpl::listed() const {
  return {.count = std::ssize(slots_), .slots = slots_.data(), .partners = partners_.data()};
}

Fan Conv2dImpl::from_source(int64_t source) {
  const cpu::Convolution& shape = *geometry_;
  const int64_t depth = shape.depth(), filters = shape.filters / shape.groups;
  const int64_t channel = source % shape.channels, place = source / shape.channels;
  const auto down = shape.y.taps[place / shape.x.in], across = shape.x.taps[place % shape.x.in];
  slots_.clear();
  partners_.clear();
  for (int64_t i = 0; i < down.count; ++i) {
    for (int64_t j = 0; j < across.count; ++j) {
      const int64_t tap = (down.first + i * shape.y.tap_step) * shape.x.kernel + across.first +
                          j * shape.x.tap_step;
      const int64_t out =
          (down.out + i * shape.y.out_step) * shape.x.out + across.out + j * shape.x.out_step;
      for (int64_t k = 0; k < filters; ++k) {
        const int64_t filter = channel / depth * filters + k;
        slots_.push_back((channel % depth * kernel_.numel() + tap) * shape.filters + filter);
        partners_.push_back(static_cast<int32_t>(out * shape.filters + filter));
      }
    }
  }
  return listed();
}

Fan Conv2dImpl::to_target(int64_t target) {
  const cpu::Convolution& shape = *geometry_;
  const int64_t depth = shape.depth();
  const int64_t filter = target % shape.filters, place = target / shape.filters;
  const int64_t first_channel = filter / (shape.filters / shape.groups) * depth;
  slots_.clear();
  partners_.clear();
  for (int64_t tap = 0; tap < kernel_.numel(); ++tap) {
    const int64_t y = shape.y.source(place / shape.x.out, tap / kernel_[1]);
    const int64_t x = shape.x.source(place % shape.x.out, tap % kernel_[1]);
    for (int64_t c = 0; y >= 0 && x >= 0 && c < depth; ++c) {
      slots_.push_back((c * kernel_.numel() + tap) * shape.filters + filter);
      partners_.push_back(
          static_cast<int32_t>((y * shape.x.in + x) * shape.channels + first_channel + c));
    }
  }
  return listed();
}

Module::OptionChange Conv2dImpl::option_change(const std::string& option) const {
  const OptionChange shared = ConnectionLayerImpl::option_change(option);
  return shared == OptionChange::unknown ? OptionChange::refused : shared;
}

// oneDNN wins on dense input, once there is enough of it to pay for reordering the weights.
bool Conv2dImpl::prefers_events(Signal& input) const {
  constexpr double kDense = 0.4;
  if (input.rows() * weight.numel() * sharing() < 4'000'000 || input.rows() == 1) return true;
  return static_cast<double>(input.activity()) <
         kDense * static_cast<double>(input.rows() * input.width());
}

// The output is the largest signal of most networks. Fused with its reader, it is computed an image
// at a time and never stored whole.
void Conv2dImpl::propagate(Signal& input, Signal& output) {
  constexpr int64_t kManyImages = 8;
  cpu::Images images = images_of(input);
  if (2 * images.total > input.rows() * input.width()) images.dense = input.data();
  const bool lazy = output.read_next && input.rows() >= kManyImages;
  // The kernel's own count will not do where it includes zeros, or comes too late for one step that
  // stands for many.
  const bool kernel_counts = !images.dense && !(lazy && input.steps() == 1);
  if (!kernel_counts) count_operations(input);
  if (!lazy) {
    const int64_t operations =
        cpu::convolve(*geometry_, images, weights_, biases_, output.write_data());
    if (kernel_counts) activity_.operations += operations;
    return;
  }
  input.needs_values = true;
  output.write_lazily([this, images, kernel_counts, kept = input.shared_from_this()](int64_t row,
                                                                                     float* out) {
    const int64_t operations = cpu::convolve_row(*geometry_, images, row, weights_, biases_, out);
    if (kernel_counts) std::atomic_ref(activity_.operations) += operations;
  });
}

void Conv2dImpl::gather_gradient(Signal& input, Signal& output_gradient, float* gradient) {
  cpu::convolve_gradient(*geometry_, images_of(input), output_gradient.reader(), gradient,
                         bias.defined() ? gradient_of(bias).mutable_data_ptr<float>() : nullptr);
}

// Max pooling leaves the gradient sparse. Its transpose is a convolution with the kernel flipped.
Tensor Conv2dImpl::propagate_backward(Signal& g) {
  const auto sparse = [](Signal& signal) {
    return 10 * signal.activity() <= 3 * signal.rows() * signal.width();
  };
  if (!exact()) {
    std::optional<Signal> first_step;
    if (!g.lazy()) first_step.emplace(g.tensor().narrow(0, 0, 1), placement());
    if (!sparse(first_step ? *first_step : g)) return {};
  }
  const cpu::Convolution& forward = *geometry_;
  const auto reverse = [](const cpu::Sweep& s) {
    return cpu::Sweep(s.out, s.in, s.kernel, 1, s.dilation * (s.kernel - 1) - s.padding, s.dilation,
                      s.stride);
  };
  const cpu::Convolution shape{reverse(forward.y), reverse(forward.x), forward.filters,
                               forward.channels, forward.groups};
  // [group, filter, channel, y, x] becomes [filter, y, x, group, channel].
  const Tensor flipped =
      weight.flip({2, 3}).unflatten(0, {forward.groups, -1}).permute({1, 3, 4, 0, 2}).contiguous();
  const Tensor result = empty_rows({g.steps(), g.batch()}, source_shape(), placement());
  cpu::convolve(shape, images_of(g), flipped.const_data_ptr<float>(), nullptr,
                result.mutable_data_ptr<float>());
  return result;
}

SNN_REGISTER(
    module_types(), Conv2dImpl, "Conv2d", "a two-dimensional convolution",
    R"({"in_channels": 2, "out_channels": 3, "kernel_size": 3, "padding": 1, "delay": 1})");

}  // namespace snn
