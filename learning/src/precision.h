#pragma once

#include <ATen/OpMathType.h>

#include "snn/core/signal.h"
#include "tensor_memory.h"

// Learning in a float16 or bfloat16 network computes in float32.

namespace snn {

inline bool is_16_bit(const Tensor& tensor) {
  return c10::isReducedFloatingType(tensor.scalar_type());
}

/// A signal's values in float32 or wider, without rounding them to its dtype first.
inline Tensor widened(Signal& signal) {
  return signal.stored_tensor().to(signal.placement().wide().dtype);
}

/// Float32 master weights for a 16-bit tensor, so that updates below its rounding step add up.
/// Only the rounding error is stored, which lets several rules and an optimiser share a tensor.
class MasterWeights {
 public:
  /// Calls `change` on the master weights and rounds them into `tensor`. A wider tensor is changed
  /// directly.
  template <class Change>
  void update(const Tensor& tensor, const Change& change) {
    const Tensor master = read(tensor);
    change(master);
    write(tensor, master);
  }

  void clear() { residual_.reset(); }

  /// The state entry of a counter, which also carries these weights: format 1 has no optional
  /// entries. It is an int64 scalar without them, and otherwise a float32 vector of two 24-bit
  /// halves of the counter, followed by the rounding errors.
  StateEntry entry_with(const std::string& name, int64_t& counter);

 private:
  Tensor read(const Tensor& tensor) const;
  void write(const Tensor& tensor, const Tensor& master);

  Tensor residual_;
};

}  // namespace snn
