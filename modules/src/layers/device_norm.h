#pragma once

#include "layers/norm_kernels.h"
#include "snn/modules/norm.h"

namespace snn::detail {

/// One call of a batch norm on a device, in a few launches for any number of segments. It holds all
/// that its backward pass reads.
class DeviceNorm {
 public:
  /// Whether the kernels are there, and the statistics are this process's own.
  static bool applies(const BatchNormImpl& norm);

  /// For so many segments, each of `count` values in a channel.
  DeviceNorm(BatchNormImpl& norm, int64_t segments, int64_t count);

  /// Whether `measure` needs the input, and whether `take_gradient` is needed at all.
  bool measures() const { return source_ != device::Statistics::fixed; }
  bool needs_sums() const { return by_batch() || weight_.defined(); }
  bool by_batch() const { return source_ == device::Statistics::batch; }

  /// Takes the statistics of `x`, `[S, count, channels]`, for the segments from `first` on.
  void measure(BatchNormImpl& norm, const Tensor& x, int64_t first) const;
  /// Takes the sums `[2, S, channels]` of dy and dy (x - mean) for the segments from `first` on.
  void take_gradient(const Tensor& sums, int64_t first) const;

  /// The output for such an `x`, once it is measured.
  Tensor normalised(const Tensor& x, int64_t first) const;
  /// The whole backward pass, for all segments.
  Tensor input_gradient(const Tensor& x, const Tensor& gradient) const;

  device::NormTables tables(int64_t first, int64_t segments) const;
  /// `[segments, channels]`
  Tensor means() const { return tables_[kMean]; }
  Tensor inverse_stds() const { return tables_[kInverseStd]; }
  Tensor scales() const { return tables_[kScale]; }
  Tensor shifts() const { return tables_[kShift]; }

 private:
  enum Table : uint8_t { kMean, kInverseStd, kScale, kShift, kSlope, kBias, kTableCount };

  void launch_statistics(BatchNormImpl& norm, const device::NormTables& out, const float* means,
                         const float* variances, int64_t later) const;
  /// `[segments, 1, channels]`
  Tensor broadcast(Table table, int64_t first, int64_t segments) const;

  Placement placement_;
  device::Statistics source_;
  int64_t count_;
  Tensor tables_;
  Tensor weight_, bias_;  // undefined if they are frozen
};

}  // namespace snn::detail
