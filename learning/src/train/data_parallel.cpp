#include "data_parallel.h"

#include <torch/types.h>

#include "precision.h"
#include "snn/modules/norm.h"

namespace snn {

Tensor BatchShard::of(const Tensor& all, int64_t axis) const {
  return split() ? all.narrow(axis, first(), share_.count(batch_)) : all;
}

Tensor BatchShard::joined(const Tensor& rows) const {
  return ranks_->size() == 1 ? rows : joined(rows, at::arange(first(), first() + count()), batch_);
}

Tensor BatchShard::joined(const Tensor& rows, const Tensor& positions, int64_t total) const {
  if (ranks_->size() == 1) return rows;
  Tensor all = at::zeros({total, rows.size(1)}, rows.options());
  if (weight() > 0) all.index_copy_(0, positions, rows);
  ranks_->sum(all);
  return all;
}

double BatchShard::mean(double own) const {
  if (ranks_->size() == 1) return own;
  const Tensor total = at::scalar_tensor(weight() * own, at::kDouble);
  ranks_->sum(total);
  return total.item<double>();
}

void BatchShard::average(const std::vector<Tensor>& tensors) const {
  if (tensors.empty()) return;
  int64_t size = 0;
  torch::Dtype dtype = at::kFloat;
  for (const Tensor& tensor : tensors) {
    size += tensor.numel();
    dtype = at::promote_types(dtype, tensor.scalar_type());
  }
  const Tensor buffer = at::empty({size}, tensors[0].options().dtype(dtype));
  std::vector<Tensor> places;
  for (int64_t at = 0; const Tensor& tensor : tensors) {
    // Every rank has the same strides, so dense memory is copied as it lies.
    const Tensor flat = buffer.narrow(0, std::exchange(at, at + tensor.numel()), tensor.numel());
    places.push_back(tensor.is_non_overlapping_and_dense()
                         ? flat.as_strided(tensor.sizes(), tensor.strides())
                         : flat.view(tensor.sizes()));
  }
  at::_foreach_copy_(places, tensors);
  ranks_->sum(buffer.mul_(weight()));
  at::_foreach_copy_(tensors, places);
}

void BatchShard::average_gradients(const std::vector<Tensor>& parameters) const {
  if (ranks_->size() == 1) return;
  std::vector<int64_t> present;
  present.reserve(parameters.size());
  for (const Tensor& parameter : parameters) present.push_back(parameter.grad().defined() ? 1 : 0);
  const Tensor anywhere = at::tensor(present);
  ranks_->sum(anywhere);
  std::vector<Tensor> gradients;
  for (size_t i = 0; i < parameters.size(); ++i) {
    if (anywhere.const_data_ptr<int64_t>()[i] > 0) gradients.push_back(gradient_of(parameters[i]));
  }
  average(gradients);
}

void BatchShard::remember(const torch::nn::Module& network, bool local_rules) {
  if (ranks_->size() == 1) return;
  for (StateEntry& entry : state_entries(network)) {
    const bool learned = local_rules && entry.lifetime == Lifetime::parameter;
    if (!learned && entry.lifetime != Lifetime::persistent) continue;
    const Tensor value = entry.get();
    if (is_16_bit(value)) {
      throw Error("ranks cannot average their changes to '", entry.name, "' in ",
                  value.scalar_type(),
                  ", which would round them away; train in float32, or on one process");
    }
    if (value.is_floating_point()) before_.emplace_back(std::move(entry), value.clone());
  }
}

void BatchShard::average_changes() const {
  std::vector<Tensor> starts, changes;
  for (const auto& [entry, before] : before_) {
    const Tensor now = entry.get();
    // State that takes its size from the first input starts at zero.
    starts.push_back(before.sizes() == now.sizes() ? before : at::zeros_like(now));
    changes.push_back(now - starts.back());
  }
  average(changes);
  for (size_t i = 0; i < before_.size(); ++i) before_[i].first.set(starts[i] + changes[i]);
}

int64_t least_to_split(torch::nn::Module& network, const Communicator& ranks, bool sync_norms) {
  if (ranks.size() == 1) return 1;
  bool uses_batch = false;
  for (const auto& item : network.named_modules("", false)) {
    const torch::nn::Module& module = *item.value();
    if (!module.named_buffers(false).contains("running_mean")) continue;
    const auto* norm = dynamic_cast<const BatchNormImpl*>(&module);
    if (sync_norms && !norm && module.is_training()) {
      throw OptionError({"sync_norms"}, concat("cannot reach the torch module '", item.key(),
                                               "'; use snn::BatchNorm there"));
    }
    uses_batch |= module.is_training() || (sync_norms && norm && norm->adapting());
  }
  const bool lone_norm = dynamic_cast<const BatchNormImpl*>(&network) != nullptr;
  return uses_batch || lone_norm ? 2 * ranks.size() : 1;
}

}  // namespace snn
