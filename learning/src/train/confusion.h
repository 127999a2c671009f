#pragma once

#include <c10/util/flat_hash_map.h>

#include "snn/core/state.h"

namespace snn {

/// Counts `[true class, predicted class]`, at a cost that grows with the cells that are not zero.
class Confusion {
 public:
  explicit Confusion(int64_t classes = 0) : classes_(classes) {}

  int64_t classes() const { return classes_; }
  void count(int64_t label, int64_t predicted) { ++counts_[label * classes_ + predicted]; }

  /// The dense matrix; undefined if there are no classes. A large one occupies only the memory
  /// pages that hold a count.
  Tensor matrix() const;

  /// The share of each class that was predicted rightly; NaN for one that never came.
  std::vector<double> recall() const;

  /// A checkpoint has the matrix or, for many classes, the flat list of their number and then each
  /// cell's row-major index and count.
  StateEntry entry(const std::string& name);

 private:
  Tensor stored() const;
  void restore(const Tensor& stored);

  int64_t classes_;
  // One block of memory: a node for each cell would pin the heap between the buffers of batches.
  ska::flat_hash_map<int64_t, int64_t> counts_;
};

}  // namespace snn
