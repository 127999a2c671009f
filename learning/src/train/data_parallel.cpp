#include "data_parallel.h"

#include <torch/types.h>

#include "precision.h"
#include "snn/modules/norm.h"

namespace snn {

BatchShard::BatchShard(const Communicator& ranks, int64_t batch, bool split)
    : ranks_(&ranks), batch_(batch), count_(ranks.rank() == 0 ? batch : 0), split_(split) {
  if (!split) return;
  first_ = batch * ranks.rank() / ranks.size();
  count_ = batch * (ranks.rank() + 1) / ranks.size() - first_;
}

Tensor BatchShard::of(const Tensor& all, int64_t axis) const {
  return !split_ || count_ == batch_ ? all : all.narrow(axis, first_, std::max<int64_t>(count_, 1));
}

Tensor BatchShard::joined(const Tensor& rows) const {
  if (ranks_->size() == 1) return rows;
  Tensor all = at::zeros({batch_, rows.size(1)}, rows.options());
  if (count_ > 0) of(all, 0).copy_(rows);
  ranks_->sum(all);
  return all;
}

double BatchShard::mean(double own) const {
  if (ranks_->size() == 1) return own;
  const Tensor total = at::scalar_tensor(weight() * own, at::kDouble);
  ranks_->sum(total);
  return total.item<double>();
}

void BatchShard::average_gradients(const std::vector<Tensor>& parameters) const {
  if (ranks_->size() == 1) return;
  std::vector<int64_t> present;
  present.reserve(parameters.size());
  for (const Tensor& parameter : parameters) present.push_back(parameter.grad().defined() ? 1 : 0);
  const Tensor anywhere = at::tensor(present);
  ranks_->sum(anywhere);
  for (size_t i = 0; i < parameters.size(); ++i) {
    if (anywhere.const_data_ptr<int64_t>()[i] == 0) continue;
    MasterWeights().update(gradient_of(parameters[i]),
                           [&](const Tensor& gradient) { ranks_->sum(gradient.mul_(weight())); });
  }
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
  for (const auto& [entry, before] : before_) {
    const Tensor now = entry.get();
    // State that takes its size from the first input starts at zero.
    const Tensor start = before.sizes() == now.sizes() ? before : at::zeros_like(now);
    const Tensor change = (now - start).mul_(weight());
    ranks_->sum(change);
    entry.set(start + change);
  }
}

bool can_split(torch::nn::Module& network, const Communicator& ranks, int64_t batch,
               bool sync_norms) {
  if (ranks.size() == 1) return true;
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
  return !(uses_batch || lone_norm) || batch >= 2 * ranks.size();
}

}  // namespace snn
