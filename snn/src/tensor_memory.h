#pragma once

#include <c10/core/GradMode.h>
#include <c10/core/InferenceMode.h>

#include <atomic>

#include "snn/core/options.h"
#include "snn/core/state.h"

namespace snn {

/// Whether the memory of `[..., shape...]` is a signal's rows, one after another.
bool is_rows(const Tensor& values, const Shape& shape);
/// Whether it is that, in float32 on the CPU.
bool is_native(const Tensor& values, const Shape& shape);

/// `empty_rows`, filled with zeros.
Tensor zero_rows(const Shape& leading, const Shape& shape, const Placement& placement);
/// `to.copy_(values)` for two `[..., shape...]`, but quick for images whose channels are first in
/// the one and last in the other. It returns `to`.
Tensor copy_values(const Tensor& values, const Shape& shape, const Tensor& to);
/// `values`, or such a copy: contiguous, or in the order of rows.
Tensor channels_first(const Tensor& values, const Shape& shape);
Tensor channels_last(const Tensor& values, const Shape& shape);
/// a + b, for two tensors `[..., shape...]`.
Tensor sum_of_rows(const Tensor& a, const Tensor& b, const Shape& shape);

/// A tensor that was made under `InferenceMode` has no version counter, even after `set_data`.
inline bool has_version(const Tensor& tensor) {
  return tensor.unsafeGetTensorImpl()->version_counter().enabled();
}

/// Changes whenever a tensor is replaced or written to through ATen. One without a version counter
/// always counts as changed.
inline std::pair<const void*, int64_t> version_of(const Tensor& tensor) {
  static std::atomic<int64_t> unknown = 0;
  if (!tensor.defined()) return {};
  return {tensor.const_data_ptr(), has_version(tensor) ? tensor._version() : --unknown};
}

/// While it lives, new tensors are ordinary ones even under `InferenceMode`: they have a version
/// counter, and can be written to after that mode has ended.
class OrdinaryTensors {
 public:
  OrdinaryTensors() {
    if (c10::InferenceMode::is_enabled()) mode_.emplace(false);
    no_autograd_.emplace();
  }

 private:
  std::optional<c10::InferenceMode> mode_;
  std::optional<c10::NoGradGuard> no_autograd_;
};

/// `tensor`, or a copy of it if it is an inference tensor.
inline Tensor ordinary(const Tensor& tensor) {
  if (!tensor.is_inference()) return tensor;
  const OrdinaryTensors guard;
  return tensor.clone();
}

/// `tensor` in float32 if it has a 16-bit floating-point type, and otherwise as it is.
inline Tensor widened(const Tensor& tensor) {
  return at::isReducedFloatingType(tensor.scalar_type()) ? tensor.to(at::kFloat) : tensor;
}

}  // namespace snn
