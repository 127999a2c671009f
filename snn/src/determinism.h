#pragma once

#include <ATen/Context.h>

#include "snn/core/module.h"

// What `exact` means for ATen's operators.

namespace snn {

/// Whether `module` is exact on a device, where the order of a sum is not fixed by itself.
inline bool exact_on_device(const Module& module) {
  return module.exact() && !module.placement().device.is_cpu();
}

/// While one that is `on` lives, cuDNN uses deterministic algorithms that no timing has chosen, and
/// neither it nor cuBLAS rounds to TF32. cuDNN's settings are the whole process's; they return to
/// what they were when the last of these ends.
class DeterministicOperators {
 public:
  explicit DeterministicOperators(bool on) {
    if (on) begin();
  }
  DeterministicOperators(const DeterministicOperators&) = delete;
  DeterministicOperators& operator=(const DeterministicOperators&) = delete;
  ~DeterministicOperators() {
    if (full_precision_) end();
  }

 private:
  void begin();
  static void end();

  std::optional<at::NoTF32Guard> full_precision_;
};

/// Calls `work`. If `exact`, its operators use one thread, since their number would decide the
/// order of sums on the CPU.
void in_fixed_order(bool exact, const std::function<void()>& work);

/// `sums.index_add_(axis, index, terms)`. On a GPU that adds in whatever order its threads arrive,
/// so `in_order` sorts the terms instead.
Tensor add_at(const Tensor& sums, int64_t axis, const Tensor& index, const Tensor& terms,
              bool in_order);

}  // namespace snn
