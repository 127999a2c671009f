#pragma once

#include <memory>
#include <numeric>

#include "snn/core/cpu.h"
#include "snn/core/events.h"
#include "snn/core/state.h"

namespace snn {

class Signal;
using SignalPtr = std::shared_ptr<Signal>;

/// What travels between modules: spikes or currents for some steps of a batch. It is written in one
/// form (a tensor, plain rows or event lists) and converted when another is asked for.
///
/// Rows are float32, on any device; events exist only on a native placement.
/// Row `t * batch + b` is step `t` of sample `b`,
/// and an image's channels come last within it. Writing a signal again reuses its memory.
class Signal : public std::enable_shared_from_this<Signal> {
 public:
  Signal(int64_t steps, int64_t batch, Shape shape, const Placement& placement);
  /// Shares a tensor `[T, B, ...]` of any dtype.
  Signal(const Tensor& values, const Placement& placement);
  /// One step broadcast over `steps` steps, without a copy.
  Signal(SignalPtr step, int64_t steps);

  int64_t steps() const { return steps_; }
  int64_t batch() const { return batch_; }
  int64_t rows() const { return steps_ * batch_; }
  int64_t width() const { return width_; }
  const Shape& shape() const { return shape_; }
  const Placement& placement() const { return placement_; }
  bool native() const { return native_; }
  /// The single step that a constant signal repeats, or null.
  const SignalPtr& held() const { return held_; }

  /// `[T, B, ...]`. Like the other forms, it is for reading.
  const Tensor& tensor();
  /// The same, but left in the dtype that it was given in.
  const Tensor& stored_tensor();
  const float* data() { return has_data_ ? data_ : make_data(); }
  const Events& events() { return has_events_ ? events_ : make_events(); }
  bool has_events() const { return has_events_; }
  /// The number of non-zero entries.
  int64_t activity() {
    const int32_t* count = events().count;
    return rows() == 1 ? *count : std::accumulate(count, count + rows(), int64_t{0});
  }
  /// Its rows one by one. Those of a lazy signal then never leave the cache.
  cpu::RowReader reader();
  bool lazy() const { return lazy_ != nullptr; }

  void assign(const Tensor& values);
  /// Rows to be filled in whole.
  float* write_data();
  /// Rows of zeros to be added to. This costs nothing if they are still zero.
  float* write_zeros();
  /// Event lists to be filled, with room for every entry.
  Events& write_events(bool valued);
  void write_silence();
  /// Rows that are computed only as they are read. A module may write these only if `read_next`.
  void write_lazily(cpu::RowMaker make);
  /// Says that the tensor it was assigned has been changed in place.
  void changed() { has_events_ = false; }

  /// Becomes step `t` of `whole`.
  void take_step(Signal& whole, int64_t t);
  /// Stores `step` as step `t`. Steps are stored in order, from 0.
  void put_step(int64_t t, Signal& step);
  /// Frees its values. Its gradient can still be accumulated.
  void release();

  /// Whether its values are numbers of spikes, so that a 2 stands for two of them.
  bool counts = false;
  /// Whether the plan has fused its writer with its only reader, which runs next and reads each row
  /// once.
  bool read_next = false;
  /// Set this if a backward step or a rule will read its values; otherwise they may be freed as
  /// soon as the modules that it feeds have run.
  bool needs_values = false;
  /// Whether a backward pass wants the gradient of the loss with respect to this signal.
  bool needs_gradient = false;
  /// That gradient, `[T, B, ...]`; undefined while it is zero.
  Tensor gradient;
  /// The reader of a lazy signal may leave this instead.
  cpu::RowMaker lazy_gradient;
  void add_gradient(const Tensor& more);

 private:
  friend class Executor;
  friend struct Internals;

  void add_terms();
  const float* make_data();
  const Events& make_events();
  float* reserve_data();
  Events& reserve_events(bool valued);
  void forget();

  int64_t steps_, batch_, width_;
  Shape shape_;
  Placement placement_;
  bool native_;
  SignalPtr held_;
  std::vector<SignalPtr> terms_;  // of a sum that has not been taken yet

  Tensor tensor_;
  const float* data_ = nullptr;
  Events events_;
  cpu::RowMaker lazy_;
  bool has_data_ = false, has_events_ = false, buffer_is_zero_ = false;
  bool gradient_read_once_ = false;
  Tensor data_buffer_;
  float* buffer_ = nullptr;
  c10::DataPtr index_buffer_, value_buffer_;
};

/// `[..., width]` in the order of a signal's rows, from `[..., shape...]`; and back, as a view.
Tensor to_rows(const Tensor& values, const Shape& shape);
Tensor from_rows(const Tensor& rows, const Shape& shape);

/// An uninitialised `[leading..., shape...]` whose memory is in the order of a signal's rows.
Tensor empty_rows(const Shape& leading, const Shape& shape, const Placement& placement);

}  // namespace snn
