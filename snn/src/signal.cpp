#include "snn/core/signal.h"

#include <ATen/EmptyTensor.h>

#include "cpu/event_lists.h"
#include "cpu/scratch.h"
#include "internals.h"
#include "pool.h"
#include "tensor_memory.h"

namespace snn {

bool is_native(const Tensor& values, const Shape& shape) {
  return values.is_cpu() && values.scalar_type() == at::kFloat &&
         values.dim() >= std::ssize(shape) && is_rows(values, shape);
}

bool is_rows(const Tensor& values, const Shape& shape) {
  if (!shape.is_image()) return values.is_contiguous();
  int64_t expected = 1;
  for (int64_t k = 0; k < values.dim(); ++k) {
    const int64_t axis = k < 3 ? std::array{-3, -1, -2}[k] : -1 - k;
    if (values.size(axis) != 1 && values.stride(axis) != expected) return false;
    expected *= values.size(axis);
  }
  return true;
}

Tensor to_rows(const Tensor& values, const Shape& shape) {
  const int64_t first = values.dim() - std::ssize(shape);
  return (shape.is_image() ? values.movedim(-3, -1) : values).flatten(first);
}

Tensor from_rows(const Tensor& rows, const Shape& shape) {
  if (!shape.is_image()) return rows.unflatten(-1, shape);
  return rows.unflatten(-1, {shape[1], shape[2], shape[0]}).movedim(-1, -3);
}

Tensor empty_rows(const Shape& leading, const Shape& shape, const Placement& placement) {
  const Shape sizes = shape.after(leading);
  Shape strides = sizes;
  int64_t stride = 1;
  for (int64_t axis = std::ssize(sizes) - 1; axis >= 0; --axis) {
    strides[axis] = stride;
    stride *= std::max<int64_t>(sizes[axis], 1);
  }
  if (shape.is_image())
    std::ranges::copy(Shape{1, shape[2] * shape[0], shape[0]}, strides.end() - 3);
  if (!placement.device.is_cpu()) return at::empty_strided(sizes, strides, placement.options());
  return at::detail::empty_strided_generic(
      sizes, strides, &buffer_pool(), c10::DispatchKeySet(c10::DispatchKey::CPU), placement.dtype);
}

Tensor zero_rows(const Shape& leading, const Shape& shape, const Placement& placement) {
  Tensor zeros = empty_rows(leading, shape, placement);
  if (!placement.native()) return zeros.zero_();
  cpu::fill(zeros.mutable_data_ptr<float>(), zeros.numel(), 0);
  return zeros;
}

Tensor copy_values(const Tensor& values, const Shape& shape, const Tensor& to) {
  const bool from_rows = !values.is_contiguous();
  const Tensor &rows = from_rows ? values : to, &planes = from_rows ? to : values;
  if (rows.is_contiguous() || !is_native(rows, shape) || !is_native(planes, Shape(1)))
    return to.copy_(values);
  cpu::put_channels_last(values.const_data_ptr<float>(), values.numel() / shape.numel(),
                         shape.numel(), from_rows ? shape[1] * shape[2] : shape[0],
                         to.mutable_data_ptr<float>());
  return to;
}

Tensor channels_first(const Tensor& values, const Shape& shape) {
  if (values.is_contiguous() || !is_native(values, shape)) return values.contiguous();
  return copy_values(values, shape, empty_rows({}, values.numel(), {}).view(values.sizes()));
}

Tensor channels_last(const Tensor& values, const Shape& shape) {
  if (is_rows(values, shape)) return values;
  const Shape leading = values.sizes().slice(0, values.dim() - shape.size());
  return copy_values(values, shape,
                     empty_rows(leading, shape, {values.device(), values.scalar_type()}));
}

Tensor sum_of_rows(const Tensor& a, const Tensor& b, const Shape& shape) {
  if (a.sizes() != b.sizes() || !is_native(a, shape) || !is_native(b, shape)) {
    return a + b;
  }
  const Tensor sum = empty_rows(a.sizes().slice(0, a.dim() - shape.size()), shape, {});
  cpu::add_rows(a.const_data_ptr<float>(), b.const_data_ptr<float>(), sum.numel(),
                sum.mutable_data_ptr<float>());
  return sum;
}

Signal::Signal(int64_t steps, int64_t batch, Shape shape, const Placement& placement)
    : steps_(steps),
      batch_(batch),
      width_(shape.numel()),
      shape_(std::move(shape)),
      placement_(placement),
      native_(placement.native()) {}

Signal::Signal(const Tensor& values, const Placement& placement)
    : Signal(values.size(0), values.size(1), values.sizes().slice(2), placement) {
  assign(values);
}

Signal::Signal(SignalPtr step, int64_t steps)
    : Signal(steps, step->batch_, step->shape_, step->placement_) {
  held_ = std::move(step);
}

void Signal::add_terms() {
  tensor_ = widened(terms_[0]->tensor());
  for (size_t k = 1; k < terms_.size(); ++k) tensor_ = tensor_ + terms_[k]->tensor();
  terms_.clear();
}

const Tensor& Signal::stored_tensor() {
  if (!terms_.empty()) add_terms();
  return tensor_.defined() ? tensor_ : tensor();
}

const Tensor& Signal::tensor() {
  if (!terms_.empty()) add_terms();
  if (!tensor_.defined()) {
    if (held_) {
      tensor_ = held_->tensor().expand(shape_.after({steps_, batch_}));
    } else {
      data();
      tensor_ = data_buffer_;
    }
  }
  if (tensor_.scalar_type() != placement_.dtype) tensor_ = tensor_.to(placement_.dtype);
  return tensor_;
}

const float* Signal::make_data() {
  if (!terms_.empty()) add_terms();
  // Rows that are the tensor's own memory follow it when it is changed in place; a copy would not.
  const bool in_tensor = tensor_.defined() && tensor_.is_cpu() &&
                         tensor_.scalar_type() == at::kFloat && is_rows(tensor_, shape_);
  if (lazy_) {
    data_ = reserve_data();
    cpu::parallel_for(rows(), 4 * width_, [&](int64_t begin, int64_t end) {
      for (int64_t r = begin; r < end; ++r) lazy_(r, buffer_ + r * width_);
    });
    lazy_ = nullptr;
    buffer_is_zero_ = false;
  } else if (has_events_ && !in_tensor) {
    data_ = reserve_data();
    const bool silent = activity() == 0;
    if (!silent || !buffer_is_zero_) cpu::fill_rows(events_, rows(), width_, buffer_);
    buffer_is_zero_ = silent;
  } else if (!tensor_.defined() && !held_) {
    throw Error("a signal has no values: either its module's process() wrote no output, or a ",
                "backward step reads an input without having set its needs_values");
  } else if (const Tensor& values = tensor(); is_rows(values, shape_)) {
    data_ = values.const_data_ptr<float>();
  } else {
    data_ = reserve_data();
    copy_values(values, shape_, data_buffer_);
    buffer_is_zero_ = false;
  }
  has_data_ = true;
  return data_;
}

const Events& Signal::make_events() {
  if (held_) {
    const Events& step = held_->events();
    std::fill_n(reserve_events(step.value != nullptr).count, rows(), 0);
    for (int64_t row = 0; row < rows(); ++row) cpu::append_row(step[row % batch_], 0, events_, row);
  } else {
    reserve_events(true);
    // A caller's tensor is scanned as it is: bytes need no conversion, and images no transposing.
    const bool plain = !has_data_ && !lazy_ && tensor_.is_contiguous();
    const int64_t channels = shape_.is_image() ? shape_[0] : 1;
    const auto type = plain ? tensor_.scalar_type() : at::ScalarType::Undefined;
    bool binary = false;
    if (type == at::kByte || type == at::kBool) {
      const auto* bytes = static_cast<const uint8_t*>(tensor_.const_data_ptr());
      binary = cpu::find_events(bytes, rows(), width_, channels, events_);
    } else if (type == at::kFloat) {
      binary = cpu::find_events(tensor_.const_data_ptr<float>(), rows(), width_, channels, events_);
    } else {
      binary = cpu::find_events(reader(), rows(), width_, events_);
    }
    if (binary) events_.value = nullptr;
  }
  has_events_ = true;
  return events_;
}

// That of a lazy signal outlives it.
cpu::RowReader Signal::reader() {
  if (lazy_) {
    return [make = lazy_, width = width_](int64_t row) {
      const cpu::Scratch<float> room(width);
      make(row, room.data());
      return room.data();
    };
  }
  return [rows = data(), width = width_](int64_t row) { return rows + row * width; };
}

float* Signal::reserve_data() {
  if (!buffer_) {
    data_buffer_ = empty_rows({steps_, batch_}, shape_, placement_);
    buffer_ = data_buffer_.mutable_data_ptr<float>();
    buffer_is_zero_ = false;
  }
  return buffer_;
}

Events& Signal::reserve_events(bool valued) {
  if (!index_buffer_) {
    // Only the start of each list is touched. A stride of a power of two would map all those starts
    // to the same few cache sets.
    events_.stride = (width_ + 15) / 16 * 16 | 16;
    // Short lists touch every page anyway, so they may as well have huge ones.
    auto& pool = events_.stride <= 1024 ? buffer_pool() : list_pool();
    index_buffer_ = pool.allocate(sizeof(int32_t) * rows() * (events_.stride + 1));
    events_.index = static_cast<int32_t*>(index_buffer_.get());
    events_.count = events_.index + rows() * events_.stride;
  }
  if (valued && !value_buffer_) {
    value_buffer_ = list_pool().allocate(sizeof(float) * rows() * events_.stride);
  }
  events_.value = valued ? static_cast<float*>(value_buffer_.get()) : nullptr;
  return events_;
}

void Signal::forget() {
  has_data_ = has_events_ = false;
  if (tensor_.defined()) tensor_.reset();
  terms_.clear();
  lazy_ = nullptr;
}

void Signal::release() {
  forget();
  data_buffer_.reset();
  buffer_ = nullptr;
  index_buffer_.clear();
  value_buffer_.clear();
}

void Signal::assign(const Tensor& values) {
  if (values.sizes().slice(2) != c10::IntArrayRef(shape_)) {
    release();
    shape_ = values.sizes().slice(2);
    width_ = shape_.numel();
  }
  forget();
  tensor_ = values.requires_grad() ? values.detach() : values;
}

float* Signal::write_data() {
  forget();
  data_ = reserve_data();
  has_data_ = true;
  buffer_is_zero_ = false;
  return buffer_;
}

float* Signal::write_zeros() {
  const bool zero = buffer_ && buffer_is_zero_;
  float* rows = write_data();
  if (!zero) std::fill_n(rows, this->rows() * width_, 0.0F);
  return rows;
}

Events& Signal::write_events(bool valued) {
  forget();
  has_events_ = true;
  return reserve_events(valued);
}

void Signal::write_lazily(cpu::RowMaker make) {
  forget();
  lazy_ = std::move(make);
}

void Signal::write_silence() {
  if (!native_) return assign(at::zeros(shape_.after({steps_, batch_}), placement_.options()));
  std::fill_n(write_events(false).count, rows(), 0);
}

void Signal::take_step(Signal& whole, int64_t t) {
  if (whole.held_) return take_step(*whole.held_, 0);
  counts = whole.counts;
  if (!native_) return assign(whole.tensor().narrow(0, t, 1));
  if (!whole.has_events_) {
    std::copy_n(whole.data() + t * batch_ * width_, batch_ * width_, write_data());
    return;
  }
  write_events(whole.events_.value != nullptr);
  for (int64_t b = 0; b < batch_; ++b) {
    events_.count[b] = 0;
    cpu::append_row(whole.events_[t * batch_ + b], 0, events_, b);
  }
}

void Signal::put_step(int64_t t, Signal& step) {
  counts = step.counts;
  if (!native_) {
    if (t == 0) assign(empty_rows({steps_, batch_}, shape_, placement_));
    tensor_.narrow(0, t, 1).copy_(step.tensor());
    return;
  }
  if (t == 0 && step.has_events_) write_events(false);
  if (t == 0 && !step.has_events_) write_data();
  if (!has_events_) {
    std::copy_n(step.data(), batch_ * width_, buffer_ + t * batch_ * width_);
    return;
  }
  const Events& lists = step.events();
  if (lists.value && !events_.value) {
    reserve_events(true);
    for (int64_t r = 0; r < t * batch_; ++r) std::fill_n(events_[r].value, events_.count[r], 1.0F);
  }
  for (int64_t b = 0; b < batch_; ++b) {
    events_.count[t * batch_ + b] = 0;
    cpu::append_row(lists[b], 0, events_, t * batch_ + b);
  }
}

void Signal::add_gradient(const Tensor& more) {
  if (!needs_gradient) return;
  if (held_) return held_->add_gradient(more.sum(0, true));
  gradient = gradient.defined() ? sum_of_rows(gradient, more, shape_) : more;
  if (gradient.scalar_type() != placement_.dtype) gradient = gradient.to(placement_.dtype);
}

void Internals::add_lazy_gradient(Signal& signal, cpu::RowMaker make, bool cheap_and_was_lazy) {
  if (!signal.needs_gradient) return;
  if ((cheap_and_was_lazy || signal.gradient_read_once_) && !signal.lazy_gradient) {
    signal.lazy_gradient = std::move(make);
    return;
  }
  Signal rows(signal.steps_, signal.batch_, signal.shape_, signal.placement_);
  rows.write_lazily(std::move(make));
  signal.add_gradient(rows.tensor());
}

SignalPtr Internals::take_gradient(Signal& signal) {
  if (!signal.gradient.defined() && !signal.lazy_gradient) return nullptr;
  auto g = std::make_shared<Signal>(signal.steps_, signal.batch_, signal.shape_, signal.placement_);
  const Tensor plain = std::exchange(signal.gradient, {});
  const bool lazy = signal.lazy_gradient != nullptr;
  if (lazy) g->write_lazily(std::exchange(signal.lazy_gradient, {}));
  if (plain.defined()) g->assign(lazy ? sum_of_rows(plain, g->tensor(), signal.shape_) : plain);
  return g;
}

Tensor Internals::spare_rows(Signal& signal) {
  const bool spare = signal.read_next && !signal.needs_values && signal.has_data_ &&
                     signal.data_ == signal.buffer_ && signal.data_buffer_.use_count() == 1 &&
                     signal.data_buffer_.storage().use_count() == 1;
  return spare ? signal.data_buffer_ : Tensor();
}

}  // namespace snn
