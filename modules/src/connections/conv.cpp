#include "snn/modules/conv.h"

#include <atomic>

#include "both_axes.h"
#include "connections/rows.h"
#include "cpu/convolution.h"
#include "cpu/event_lists.h"
#include "cpu/scratch.h"
#include "internals.h"

namespace snn {
namespace {

cpu::Images images_of(Signal& signal) {
  return {signal.events(), signal.rows(), signal.activity()};
}

double density_of(Signal& signal) {
  return static_cast<double>(signal.activity()) /
         static_cast<double>(signal.rows() * signal.width());
}

// The output is the largest signal of most networks. Fused with its reader, it is computed an image
// at a time and never stored whole. A user's subclass may change its weights before then.
bool may_be_lazy(const Conv2dImpl& conv, const Signal& output) {
  constexpr int64_t kManyImages = 8;
  return output.read_next && output.rows() >= kManyImages && typeid(conv) == typeid(Conv2dImpl);
}

// The transpose of a convolution is another, with the kernel flipped.
cpu::ImageMap transposed_by_events(const cpu::Convolution& forward, const float* weights) {
  const auto reverse = [](const cpu::Sweep& s) {
    return cpu::Sweep(s.out, s.in, s.kernel, 1, s.dilation * (s.kernel - 1) - s.padding, s.dilation,
                      s.stride);
  };
  // [channel, tap, group, filter] becomes [filter, tap, group, channel].
  const int64_t depth = forward.depth(), filters = forward.filters / forward.groups,
                taps = forward.y.kernel * forward.x.kernel;
  const Tensor flipped = empty_rows({}, forward.weights(), {});
  cpu::parallel_for(taps * forward.groups, depth * filters, [&](int64_t begin, int64_t end) {
    for (int64_t k = begin; k < end; ++k) {
      const int64_t tap = taps - 1 - k / forward.groups, group = k % forward.groups;
      cpu::transpose(weights + tap * forward.filters + group * filters, taps * forward.filters,
                     depth, filters, flipped.mutable_data_ptr<float>() + k * depth,
                     taps * forward.channels);
    }
  });
  return [shape = cpu::Convolution(reverse(forward.y), reverse(forward.x), forward.filters,
                                   forward.channels, forward.groups),
          flipped](const float* image, float* out) {
    int32_t count = 0;
    const cpu::Scratch<int32_t> index(shape.inputs());
    const cpu::Scratch<float> value(shape.inputs());
    Events events{&count, index.data(), value.data()};
    cpu::find_events(image, 1, shape.inputs(), 1, events);
    cpu::convolve_image(shape, events[0], flipped.const_data_ptr<float>(), nullptr, out);
  };
}

// The share of a gradient that is not zero, from a sample of it. Max pooling leaves few.
double sampled_density(Signal& g) {
  constexpr int64_t kImages = 3, kValues = 200;
  const cpu::RowReader rows = g.reader();
  const int64_t images = std::min(kImages, g.rows()), count = std::min(kValues, g.width());
  int64_t found = 0;
  for (int64_t k = 0; k < images; ++k) {
    const float* const image = rows((2 * k + 1) * g.rows() / (2 * images));
    // A large prime scatters them over the channels and places.
    for (int64_t n = 0; n < count; ++n) found += image[n * 1'000'003 % g.width()] != 0;
  }
  return static_cast<double>(found) / static_cast<double>(images * count);
}

// The rows that `map` makes of those of `images`. They hold on to what they read.
cpu::RowMaker mapped_rows(cpu::ImageMap map, const std::shared_ptr<const cpu::Convolution>& shape,
                          Signal& images) {
  return [map = std::move(map), shape, rows = rows_without_copy(images),
          kept = images.weak_from_this().lock()](int64_t row, float* out) {
    map(cpu::HeldRow(rows, row), out);
  };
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
    geometry_ = std::make_shared<cpu::Convolution>(sweep(0), sweep(1), options.in_channels(),
                                                   options.out_channels(), options.groups());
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

// Our kernels have a group's filters side by side in a vector. With few of those, oneDNN wins.
bool Conv2dImpl::has_dense_kernels(int64_t /*rows*/) const {
  return typeid(*this) == typeid(Conv2dImpl) &&
         (options.groups() == 1 || options.out_channels() / options.groups() >= 8);
}

bool Conv2dImpl::prefers_events(Signal& input) const {
  // A call of oneDNN must also pay for reordering the weights.
  constexpr int64_t kFewSynapses = 4'000'000;
  if (!has_dense_kernels(input.rows()) &&
      input.rows() * weight.numel() * sharing() * options.groups() < kFewSynapses)
    return true;
  return cpu::events_pay(*geometry_, cpu::Pass::output, density_of(input));
}

bool Conv2dImpl::gradient_prefers_events(Signal& input) const {
  return cpu::events_pay(*geometry_, cpu::Pass::weights, density_of(input));
}

void Conv2dImpl::propagate(Signal& input, Signal& output) {
  if ((exact() || !has_dense_kernels(input.rows())) && density_of(input) > 0.5)
    return propagate_dense(input, output);
  const cpu::Images images = images_of(input);
  if (!may_be_lazy(*this, output)) {
    activity_.operations +=
        cpu::convolve(*geometry_, images, weights_, biases_, output.write_data());
    return;
  }
  // The kernel's own count comes too late for one step that stands for many.
  const bool kernel_counts = input.steps() > 1;
  if (!kernel_counts) count_operations(input);
  input.needs_values = true;
  output.write_lazily(
      [this, images, kernel_counts, kept = input.shared_from_this()](int64_t row, float* out) {
        const int64_t operations =
            cpu::convolve_image(*geometry_, images.events[row], weights_, biases_, out);
        if (kernel_counts) std::atomic_ref(activity_.operations) += operations;
      });
}

void Conv2dImpl::propagate_dense(Signal& input, Signal& output) {
  count_operations(input);
  input.needs_values |= may_be_lazy(*this, output);
  output.write_lazily(
      mapped_rows(cpu::dense_convolution(*geometry_, weights_, biases_), geometry_, input));
  if (!may_be_lazy(*this, output)) output.data();
}

void Conv2dImpl::gather_gradient(Signal& input, Signal& output_gradient, float* gradient) {
  cpu::convolve_gradient(*geometry_, images_of(input), true, output_gradient.reader(), gradient,
                         bias.defined() ? gradient_of(bias).mutable_data_ptr<float>() : nullptr);
}

void Conv2dImpl::add_dense_gradient(Signal& input, Signal& output_gradient, float* gradient) {
  cpu::convolve_gradient(*geometry_, images_of(input), false, output_gradient.reader(), gradient,
                         bias.defined() ? gradient_of(bias).mutable_data_ptr<float>() : nullptr);
}

void Conv2dImpl::propagate_dense_backward(const SignalPtr& g, Signal& input) {
  const cpu::Convolution& shape = *geometry_;
  const bool winograd = cpu::winograd_pays(shape, g->rows());
  const bool by_events =
      cpu::events_pay(shape, cpu::Pass::input, (winograd ? 2.5 : 1) * sampled_density(*g));
  const auto make = by_events  ? transposed_by_events
                    : winograd ? cpu::winograd_transposed
                               : cpu::dense_transposed;
  Internals::add_lazy_gradient(input, mapped_rows(make(shape, weights_), geometry_, *g));
}

Tensor Conv2dImpl::propagate_backward(Signal& g) {
  if (!exact() && !cpu::events_pay(*geometry_, cpu::Pass::input, sampled_density(g))) return {};
  Signal result(g.steps(), g.batch(), source_shape(), placement());
  result.write_lazily(mapped_rows(transposed_by_events(*geometry_, weights_), geometry_, g));
  return result.tensor();
}

SNN_REGISTER(
    module_types(), Conv2dImpl, "Conv2d", "a two-dimensional convolution",
    R"({"in_channels": 2, "out_channels": 3, "kernel_size": 3, "padding": 1, "delay": 1})");

}  // namespace snn
