#include "data_parallel.h"

#include <torch/types.h>

#include "snn/core/tape.h"

namespace snn {

BatchShare::BatchShare(const Communicator& ranks, int64_t batch)
    : ranks_(&ranks),
      batch_(batch),
      first_(batch * ranks.rank() / ranks.size()),
      count_(batch * (ranks.rank() + 1) / ranks.size() - first_) {}

Tensor BatchShare::of(const Tensor& all, int64_t axis) const {
  return count_ == batch_ ? all : all.narrow(axis, first_, std::max<int64_t>(count_, 1));
}

Tensor BatchShare::joined(const Tensor& rows) const {
  if (ranks_->size() == 1) return rows;
  Tensor all = at::zeros({batch_, rows.size(1)}, rows.options());
  if (count_ > 0) of(all, 0).copy_(rows);
  ranks_->sum(all);
  return all;
}

double BatchShare::mean(double own) const {
  if (ranks_->size() == 1) return own;
  const Tensor total = at::scalar_tensor(weight() * own, at::kDouble);
  ranks_->sum(total);
  return total.item<double>();
}

void BatchShare::average_gradients(const std::vector<Tensor>& parameters) const {
  if (ranks_->size() == 1) return;
  std::vector<int64_t> present;
  present.reserve(parameters.size());
  for (const Tensor& parameter : parameters) present.push_back(parameter.grad().defined() ? 1 : 0);
  const Tensor anywhere = at::tensor(present);
  ranks_->sum(anywhere);
  for (size_t i = 0; i < parameters.size(); ++i) {
    if (anywhere.const_data_ptr<int64_t>()[i] == 0) continue;
    ranks_->sum(gradient_of(parameters[i]).mul_(weight()));
  }
}

void BatchShare::remember(const torch::nn::Module& network, bool local_rules) {
  if (ranks_->size() == 1) return;
  for (StateEntry& entry : state_entries(network)) {
    const bool learned = local_rules && entry.lifetime == Lifetime::parameter;
    if (!learned && entry.lifetime != Lifetime::persistent) continue;
    const Tensor value = entry.get();
    if (value.is_floating_point()) before_.emplace_back(std::move(entry), value.clone());
  }
}

void BatchShare::average_changes() const {
  for (const auto& [entry, before] : before_) {
    const Tensor now = entry.get();
    // State that takes its size from the first input starts at zero.
    const Tensor start = before.sizes() == now.sizes() ? before : at::zeros_like(now);
    const Tensor change = (now - start).mul_(weight());
    ranks_->sum(change);
    entry.set(start + change);
  }
}

}  // namespace snn
