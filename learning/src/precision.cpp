#include "precision.h"

#include <torch/types.h>

namespace snn {

Tensor MasterWeights::read(const Tensor& tensor) const {
  const Tensor rounded = widened(tensor);
  if (!is_16_bit(tensor) || !residual_.defined() || residual_.numel() != tensor.numel()) {
    return rounded;
  }
  // An error that no longer rounds away belongs to a weight that has since been overwritten.
  const Tensor master = rounded + residual_.to(tensor.device()).reshape(tensor.sizes());
  return rounded.copy_(at::where(master.to(tensor.scalar_type()) == tensor, master, rounded));
}

void MasterWeights::write(const Tensor& tensor, const Tensor& master) {
  if (!is_16_bit(tensor)) return clear();
  tensor.copy_(master);
  residual_ = master - tensor;
}

StateEntry MasterWeights::entry_with(const std::string& name, int64_t& counter) {
  constexpr int64_t kHalf = 1 << 24;
  return {name, Lifetime::progress,
          [this, &counter] {
            if (!residual_.defined()) return at::scalar_tensor(counter, at::kLong);
            const Tensor halves = at::tensor({counter / kHalf, counter % kHalf}, at::kLong);
            return at::cat({halves.to(at::kFloat), residual_.cpu().flatten()});
          },
          [this, &counter](const Tensor& value) {
            const bool alone = value.dim() == 0;
            counter = alone ? value.item<int64_t>()
                            : value[0].item<int64_t>() * kHalf + value[1].item<int64_t>();
            residual_ = alone ? Tensor() : value.slice(0, 2).clone();
          },
          [](const Tensor& value) {
            const bool packed = value.dim() == 1 && value.size(0) >= 2 &&
                                value.scalar_type() == at::kFloat &&
                                value.slice(0, 0, 2).abs().lt(kHalf).all().item<bool>();
            return packed ? "" : expect_shape({}, value);
          }};
}

}  // namespace snn
