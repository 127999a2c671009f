#pragma once

#include "layers/norm_kernels.h"
#include "snn/modules/norm.h"

namespace snn::detail {

/// One call of a batch norm, in a few kernels for any number of segments, on a device or the CPU.
/// It holds all that its backward pass reads.
class FusedNorm {
 public:
  /// Whether the kernels are there, and the statistics are this process's own.
  static bool applies(const BatchNormImpl& norm);

  /// For so many segments, each of `count` values in a channel. Under a static input, those
  /// stand for `repeats` times as many.
  FusedNorm(BatchNormImpl& norm, int64_t segments, int64_t count, int64_t repeats = 1);

  /// Whether `measure` needs the input, and whether `take_gradient` is needed at all.
  bool measures() const { return source_ != device::Statistics::fixed; }
  bool needs_sums() const { return by_batch() || weight_.defined(); }
  bool by_batch() const { return source_ == device::Statistics::batch; }

  /// Takes the statistics of `x`, `[S, count, channels]`, for the segments from `first` on.
  void measure(BatchNormImpl& norm, const Tensor& x, int64_t first) const;
  /// Takes the sums `[2, S, channels]` of dy and dy (x - mean) for the segments from `first` on.
  void take_sums(const Tensor& sums, int64_t first) const;
  /// The same from x and dy themselves.
  void take_gradient(const Tensor& x, const Tensor& gradient, int64_t first) const;

  /// The output for such an `x`, once it is measured.
  Tensor normalised(const Tensor& x, int64_t first) const;
  /// The gradient of x, for all segments, once they have been taken.
  Tensor input_gradient(const Tensor& x, const Tensor& gradient) const;
  /// On the CPU, those two as the rows of a signal, of `width` values each.
  cpu::RowMaker normalised_rows(const Tensor& x, int64_t width, int64_t first = 0) const;
  cpu::RowMaker gradient_rows(const Tensor& x, const Tensor& gradient, int64_t width) const;

  device::NormTables tables(int64_t first, int64_t segments) const;
  /// `[segments, channels]`
  Tensor means() const { return table(kMean); }
  Tensor inverse_stds() const { return table(kInverseStd); }
  Tensor scales() const { return table(kScale); }
  Tensor shifts() const { return table(kShift); }

 private:
  enum Table : uint8_t { kMean, kInverseStd, kScale, kShift, kSlope, kBias, kTableCount };

  void launch_statistics(BatchNormImpl& norm, const device::NormTables& out, const float* means,
                         const float* variances, int64_t later) const;
  void launch_gradients(const device::NormTables& known, const float* sums) const;
  Tensor table(Table which) const { return tables_[which].narrow(1, 0, channels_); }
  device::Queue queue() const;
  /// `[segments, 1, channels]`
  Tensor broadcast(Table which, int64_t first, int64_t segments) const;

  Placement placement_;
  device::Statistics source_;
  int64_t count_, repeats_, channels_;
  Tensor tables_;
  Tensor weight_, bias_;  // undefined if they are frozen
};

}  // namespace snn::detail
