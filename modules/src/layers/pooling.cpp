#include "snn/modules/pooling.h"

#include "both_axes.h"
#include "connections/rows.h"
#include "cpu/pooling.h"
#include "determinism.h"
#include "internals.h"
#include "transfers.h"

namespace snn {
namespace {

// A user's subclass may look at its output's gradient, which for lazy rows comes back lazily.
bool is_plain(const Module& pool) {
  return typeid(pool) == typeid(MaxPool2dImpl) || typeid(pool) == typeid(AvgPool2dImpl) ||
         typeid(pool) == typeid(SumPool2dImpl);
}

// `[windows, size]`: the share that each position has in each window's mean.
Tensor averaging_matrix(const std::vector<cpu::Pooling::Window>& windows, int64_t size,
                        const Tensor& like) {
  const Tensor matrix = at::zeros({std::ssize(windows), size}, like.scalar_type());
  for (int64_t k = 0; const auto& [begin, end, divisor] : windows) {
    matrix[k++].slice(0, begin, end).fill_(1.0 / static_cast<double>(divisor));
  }
  return upload(matrix, like.device());
}

// The backward passes of adaptive pooling without the atomic additions that ATen's make on a GPU.
Tensor spread_means(const cpu::Pooling& pooling, const Tensor& gradient) {
  const Tensor down = averaging_matrix(pooling.rows, pooling.height, gradient),
               across = averaging_matrix(pooling.columns, pooling.width, gradient);
  return down.t().matmul(gradient.matmul(across));
}

Tensor add_at_winners(const Tensor& x, const Tensor& winners, const Tensor& gradient) {
  const Tensor planes = at::arange(x.size(0) * x.size(1), winners.options());
  const Tensor places = winners + planes.view({x.size(0), -1, 1, 1}) * (x.size(2) * x.size(3));
  return add_at(x.new_zeros({x.numel()}), 0, places.flatten(), gradient.flatten(), true);
}

}  // namespace

void detail::Pool::define(PoolKind kind, const PoolOptions& options) {
  kind_ = kind;
  input_ = {};
  kernel_ = both_axes("kernel_size", options.kernel_size());
  stride_ = both_axes("stride", options.stride().value_or(kernel_));
  padding_ = both_axes("padding", options.padding());
  if (2 * padding_[0] > kernel_[0] || 2 * padding_[1] > kernel_[1]) {
    throw OptionError({"padding"}, "must be at most half of kernel_size");
  }
}

void detail::Pool::define(PoolKind kind, const AdaptivePoolOptions& options) {
  kind_ = kind;
  input_ = {};
  output_size_ = both_axes("output_size", options.output_size());
}

Shape detail::Pool::prepare(const Shape& input) {
  if (!input.is_image()) {
    throw ShapeError(label(), " takes images [channels, height, width], but gets ",
                     c10::IntArrayRef(input));
  }
  const auto windows = [&](size_t axis) {
    const int64_t size = input[1 + axis];
    std::vector<cpu::Pooling::Window> along;
    const auto add = [&](int64_t begin, int64_t end) {
      along.push_back({std::max<int64_t>(begin, 0), std::min(end, size),
                       kind_ == PoolKind::average ? end - begin : 1});
    };
    if (kernel_.empty()) {
      const int64_t count = output_size_[axis];
      for (int64_t k = 0; k < count; ++k)
        add(k * size / count, ((k + 1) * size + count - 1) / count);
      return along;
    }
    for (int64_t at = -padding_[axis]; at + kernel_[axis] <= size + padding_[axis];
         at += stride_[axis]) {
      add(at, at + kernel_[axis]);
    }
    if (along.empty())
      throw ShapeError(label(), " has a window larger than its input ", c10::IntArrayRef(input));
    return along;
  };
  if (input != input_) {
    windows_ = std::make_shared<cpu::Pooling>(
        cpu::Pooling{kind_ == PoolKind::max, input[0], input[1], input[2], windows(0), windows(1)});
    input_ = input;
  }
  return {input[0], std::ssize(windows_->rows), std::ssize(windows_->columns)};
}

void detail::Pool::process(Ports inputs, SignalPtr& output) {
  const SignalPtr& input = inputs[0];
  if (!input->native()) return pool_tensors(input, output);
  const bool needs_winners = input->needs_gradient && kind_ == PoolKind::max;
  const bool by_events = input->has_events() && !needs_winners &&
                         (kind_ != PoolKind::max || !input->events().value) &&
                         input->activity() * 16 < input->rows() * input->width();
  activity_.path = by_events ? "events" : "dense";
  const Tensor winners =
      needs_winners ? empty_rows({output->rows()}, output->width(), placement()) : Tensor();
  auto* const chosen = needs_winners ? winners.mutable_data_ptr<float>() : nullptr;
  const bool lazy = input->lazy();
  const auto pooled = [chosen, width = output->width()](const cpu::Pooling& windows,
                                                        const float* image, int64_t row,
                                                        float* out) {
    cpu::pool(windows, image, out, chosen ? chosen + row * width : nullptr);
  };
  if (by_events) {
    cpu::pool_events(*windows_, input->events(), input->rows(), output->write_zeros());
  } else if (lazy && output->read_next && is_plain(*this)) {
    output->write_lazily([pooled, windows = windows_, winners, images = input->reader()](
                             int64_t row, float* out) { pooled(*windows, images(row), row, out); });
  } else {
    const cpu::RowReader images = rows_without_copy(*input);
    float* const out = output->write_data();
    cpu::parallel_for(input->rows(), input->width(), [&](int64_t begin, int64_t end) {
      for (int64_t r = begin; r < end; ++r)
        pooled(*windows_, images(r), r, out + r * output->width());
    });
  }
  if (!input->needs_gradient) return;
  output->needs_gradient = true;
  required_tape().record([input, output, windows = windows_, winners, chosen, lazy] {
    const SignalPtr g = Internals::take_gradient(*output);
    if (!g) return;
    const auto unpool = [windows, winners, chosen, g, rows = g->data()](int64_t row, float* out) {
      const int64_t first = row * g->width();
      cpu::pool_backward(*windows, rows + first, chosen ? chosen + first : nullptr, out);
    };
    Internals::add_lazy_gradient(*input, unpool, lazy);
  });
}

void detail::Pool::pool_tensors(const SignalPtr& input, const SignalPtr& output) {
  activity_.path = "tensor";
  const Tensor x = input->tensor().flatten(0, 1);
  const bool adaptive = kernel_.empty(), maximum = kind_ == PoolKind::max;
  const auto divisor = kind_ == PoolKind::sum ? std::optional<int64_t>(1) : std::nullopt;
  Tensor y, winners;
  if (maximum) {
    std::tie(y, winners) = adaptive ? at::adaptive_max_pool2d(x, output_size_)
                                    : at::max_pool2d_with_indices(x, kernel_, stride_, padding_);
  } else {
    y = adaptive ? at::_adaptive_avg_pool2d(x, output_size_)
                 : at::avg_pool2d(x, kernel_, stride_, padding_, false, true, divisor);
  }
  output->assign(y.unflatten(0, {input->steps(), input->batch()}));
  if (!input->needs_gradient) return;
  const auto unpool = [=, kernel = kernel_, stride = stride_, padding = padding_,
                       windows = windows_, in_order = exact_on_device(*this)](const Tensor& g) {
    if (!adaptive) {
      return maximum ? at::max_pool2d_with_indices_backward(g, x, kernel, stride, padding, {1, 1},
                                                            false, winners)
                     : at::avg_pool2d_backward(g, x, kernel, stride, padding, false, true, divisor);
    }
    if (in_order) return maximum ? add_at_winners(x, winners, g) : spread_means(*windows, g);
    return maximum ? at::adaptive_max_pool2d_backward(g, x, winners)
                   : at::_adaptive_avg_pool2d_backward(g, x);
  };
  record(input, output, [unpool, input](const Tensor& gradient) {
    return unpool(gradient.flatten(0, 1))
        .reshape(input->shape().after({input->steps(), input->batch()}));
  });
}

SNN_REGISTER(module_types(), MaxPool2dImpl, "MaxPool2d", "the maximum of each window",
             R"({"kernel_size": 2})");
SNN_REGISTER(module_types(), AvgPool2dImpl, "AvgPool2d", "the mean of each window",
             R"({"kernel_size": 2})");
SNN_REGISTER(module_types(), SumPool2dImpl, "SumPool2d", "the sum of each window",
             R"({"kernel_size": 2})");
SNN_REGISTER(module_types(), AdaptiveMaxPool2dImpl, "AdaptiveMaxPool2d",
             "maxima over windows that give a chosen size", R"({"output_size": 2})");
SNN_REGISTER(module_types(), AdaptiveAvgPool2dImpl, "AdaptiveAvgPool2d",
             "means over windows that give a chosen size", R"({"output_size": 2})");

}  // namespace snn
