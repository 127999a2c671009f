#include "snn/core/distributed.h"

#include <c10/util/ScopeExit.h>

#include "graph.h"
#include "late_wiring.h"

namespace snn {
namespace {

thread_local bool awaiting_part = false;

}  // namespace

Tensor Part::select(const Tensor& values, int64_t axis) const {
  return values.index_select(axis, at::tensor(ids, at::kLong).to(values.device()));
}

int by_block(const NeuronId& neuron, int ranks) {
  return static_cast<int>(neuron.index * ranks / neuron.population_size);
}

int round_robin(const NeuronId& neuron, int ranks) {
  return static_cast<int>(neuron.global % ranks);
}

void Module::await_part() {
  if (awaiting_part) part_ = std::make_shared<Part>();
}

void Graph::divide(const std::shared_ptr<Communicator>& communicator,
                   const Distribution& distribution) {
  std::vector<std::shared_ptr<const Part>> parts(nodes.size());
  int64_t global = 0;
  for (size_t n = 0; n < nodes.size(); ++n) {
    Module& module = *nodes[n].module;
    module.path_ = nodes[n].path;
    if (module.clock_.step > 0 || module.clock_.sample > 0 ||
        (module.part_ && module.part_->communicator)) {
      throw Error(module.label(),
                  " has run or been divided already; distribute a new network, and ",
                  "then load a checkpoint into it");
    }
    if (module.role() != Module::Role::population) continue;
    const auto part =
        std::make_shared<Part>(Part{communicator, module.output_shape()->numel(), {}});
    for (int64_t index = 0; index < part->whole; ++index, ++global) {
      const int rank = distribution({global, index, part->whole}, communicator->size());
      if (rank < 0 || rank >= communicator->size()) {
        throw Error("the distribution gives neuron ", global, " to rank ", rank, " of ",
                    communicator->size());
      }
      if (rank == communicator->rank()) part->ids.push_back(index);
    }
    parts[n] = part;
  }
  // A connection is partitioned as its target is.
  const auto fed = readers();
  for (size_t n = 0; n < nodes.size(); ++n) {
    Module& module = *nodes[n].module;
    if (module.role() != Module::Role::connection) continue;
    const auto& targets = fed[n];
    if (targets.size() != 1 || nodes[targets[0]].module->role() != Module::Role::population ||
        module.output_shape() != nodes[targets[0]].module->output_shape()) {
      module.refuse_division("it must feed one population directly, neuron for neuron");
    }
    parts[n] = parts[targets[0]];
  }
  for (size_t n = 0; n < nodes.size(); ++n) {
    if (!parts[n]) continue;
    nodes[n].module->part_ = parts[n];
    nodes[n].module->take_part();
    ++nodes[n].module->revision_;
  }
  for (const Node& node : nodes) {
    for (Observer* observer : node.module->observers_) observer->was_divided(*node.module);
  }
}

void distribute(Module& network, const std::shared_ptr<Communicator>& communicator,
                const Distribution& distribution) {
  set_exact(network);
  if (communicator->size() == 1) return;
  std::string streams;
  for (const auto& [path, module] : spiking_modules(network))
    streams += concat(module->clock().stream, " ");
  const auto all = communicator->gather(streams);
  communicator->together([&] {
    if (std::ranges::count(all, all[0]) != std::ssize(all)) {
      throw Error(
          "the ranks have built different networks; call torch::manual_seed with one seed on all");
    }
    if (network.placement().dtype != torch::kFloat32)
      throw Error("only a float32 network can be divided");
    Graph(network).divide(communicator, distribution);
  });
}

std::shared_ptr<Module> create_unwired(const Description& description,
                                       const std::shared_ptr<Communicator>& communicator,
                                       const Distribution& distribution) {
  std::shared_ptr<Module> network;
  {
    awaiting_part = communicator->size() > 1;
    const auto restore = c10::make_scope_exit([] { awaiting_part = false; });
    network = create_unwired(description);
  }
  distribute(*network, communicator, distribution);
  return network;
}

std::shared_ptr<Module> create_distributed(const Description& description,
                                           const std::shared_ptr<Communicator>& communicator,
                                           const Distribution& distribution) {
  auto network = create_unwired(description, communicator, distribution);
  communicator->together([&] { finish_wiring(*network); });
  return network;
}

std::shared_ptr<Communicator> communicator_of(torch::nn::Module& network) {
  for (const auto& [path, module] : spiking_modules(network)) {
    if (module->part()) return module->part()->communicator;
  }
  return nullptr;
}

}  // namespace snn
