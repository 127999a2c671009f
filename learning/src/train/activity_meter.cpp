#include "activity_meter.h"

#include <torch/types.h>

#include "precision.h"
#include "snn/modules/connection.h"
#include "snn/modules/elementwise.h"
#include "transfers.h"

namespace snn {
namespace {

// What NeuroBench counts as an activation.
bool is_activation(const Module& module) {
  return (module.spiking() && module.as<NeuronImpl>()) || module.as<ReLUImpl>() ||
         module.as<SigmoidImpl>();
}

// The sum of a figure `[T * B]` of each row, which stands for so many `steps`.
Tensor weighted_sum(const Tensor& of_rows, const Tensor& steps) {
  return (of_rows.to(at::kDouble) * upload(steps.flatten(), of_rows.device())).sum();
}

void add_to(Tensor& total, const Tensor& more) { total = total.defined() ? total + more : more; }

// An operation is effective if neither its input nor its weight is zero. Those of a step are
// accumulates if all the connection's inputs in it are -1, 0 or 1: as in NeuroBench's harness, for
// the whole batch. Padding has no say.
Tensor operations_of(ConnectionLayerImpl& connection, const Tensor& steps) {
  const Tensor axons = widened(*connection.arrivals()).flatten(0, 1);
  const auto reached = [&](const Tensor& inputs, const Tensor& synapses) {
    return connection.transmit(inputs.to(axons.dtype()), synapses.to(axons.dtype()))
        .round()
        .flatten(1)
        .sum(1, false, at::kDouble);
  };
  const Tensor effective = reached(axons.ne(0), connection.weight.ne(0));
  const Tensor binary = axons.eq(axons.sign()).flatten(1).all(1).view(steps.sizes());
  const Tensor spikes =
      (binary | upload(steps.eq(0), binary.device())).all(1, true).expand_as(binary).flatten();
  const Tensor dense =
      reached(at::ones_like(axons.narrow(0, 0, 1)), at::ones_like(connection.weight));
  return at::stack({weighted_sum(dense, steps), weighted_sum(effective * spikes, steps),
                    weighted_sum(effective * ~spikes, steps)});
}

}  // namespace

ActivityMeter::ActivityMeter(Module& network, bool operations) : network_(&network) {
  for (const auto& [path, module] : spiking_modules(network)) {
    const bool counted = operations ? is_activation(*module) || module->as<ConnectionLayerImpl>()
                                    : module->spiking();
    if (counted && watched_.try_emplace(module).second) module->attach(this);
  }
}

ActivityMeter::~ActivityMeter() {
  for (const auto& [module, watched] : watched_) module->detach(this);
}

void ActivityMeter::expect(const Tensor& lengths) {
  lengths_ = lengths;
  for (auto& [module, watched] : watched_) watched.step = 0;
}

ActivityMeter::Counts ActivityMeter::of(Module& module) const {
  const auto found = watched_.find(&module);
  if (found == watched_.end()) return {};
  const Watched& watched = found->second;
  const auto read = [](const Tensor& sums, int64_t k) {
    return sums.defined() ? sums[k].item<double>() : 0;
  };
  return {.outputs = static_cast<double>(watched.outputs),
          .active = read(watched.active, 0),
          .padded_outputs = static_cast<double>(watched.padded_outputs),
          .padded_active = read(watched.active, 1),
          .dense = read(watched.operations, 0),
          .accumulates = read(watched.operations, 1),
          .multiply_accumulates = read(watched.operations, 2)};
}

void ActivityMeter::stepped(Module& module, const SignalPtr& output) {
  if (!lengths_.defined() || output->width() == 0) return;
  Watched& watched = watched_.at(&module);
  const int64_t counted = module.clock().step, first = std::exchange(watched.step, counted);
  // A module without memory computes one step of a static input for all.
  const int64_t repeats = (counted - first) / output->steps();
  const Tensor starts = at::arange(first, counted, repeats).unsqueeze(1);
  const Tensor real = (lengths_ - starts).clamp(0, repeats), padded = repeats - real;
  if (auto* connection = module.as<ConnectionLayerImpl>())
    return add_to(watched.operations, operations_of(*connection, real));
  const Tensor active = output->tensor().ne(0).flatten(0, 1).flatten(1).sum(1);
  watched.outputs += real.sum().item<int64_t>() * output->width();
  watched.padded_outputs += padded.sum().item<int64_t>() * output->width();
  add_to(watched.active, at::stack({weighted_sum(active, real), weighted_sum(active, padded)}));
}

Description ActivityMeter::cost(int64_t samples, const Communicator& ranks) const {
  const Tensor totals = at::zeros({5}, at::kDouble);
  double weights = 0, zeros = 0;
  for (const auto& [module, watched] : watched_) {
    const Counts own = of(*module);
    totals.add_(at::tensor(
        {own.accumulates, own.multiply_accumulates, own.dense, own.outputs, own.active}));
    if (const auto* connection = module->as<ConnectionLayerImpl>()) {
      weights += static_cast<double>(connection->weight.numel());
      zeros += connection->weight.eq(0).sum().item<double>();
    }
  }
  ranks.sum(totals);
  int64_t bytes = 0;
  for (const auto& tensors : {network_->parameters(), network_->buffers()}) {
    for (const Tensor& tensor : tensors) bytes += static_cast<int64_t>(tensor.nbytes());
  }
  const auto total = totals.accessor<double, 1>();
  const auto count = static_cast<double>(samples);
  return {{"accumulates", total[0] / count},
          {"multiply_accumulates", total[1] / count},
          {"dense_operations", total[2] / count},
          {"activation_sparsity", total[3] > 0 ? 1 - total[4] / total[3] : 0},
          {"connection_sparsity", weights > 0 ? zeros / weights : 0},
          {"footprint_bytes", bytes}};
}

}  // namespace snn
