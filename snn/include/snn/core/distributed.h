#pragma once

#include "snn/core/communicator.h"
#include "snn/core/module.h"

namespace snn {

/// A shard: the neurons of one population that this process owns, with their incoming synapses.
struct Part {
  std::shared_ptr<Communicator> communicator;
  /// The size of the whole population, and the positions in it that are here, ascending.
  int64_t whole = 0;
  std::vector<int64_t> ids;

  int64_t size() const { return std::ssize(ids); }
  /// This process's share of a tensor with an axis over the whole population.
  Tensor select(const Tensor& values, int64_t axis = 0) const;
};

/// A neuron, as a distribution sees it. Global ids count through the populations in the order of
/// the network's members.
struct NeuronId {
  int64_t global, index, population_size;
};

/// Gives the rank, of `ranks`, that owns a neuron.
using Distribution = std::function<int(const NeuronId& neuron, int ranks)>;
/// Each population in equal consecutive blocks.
int by_block(const NeuronId& neuron, int ranks);
int round_robin(const NeuronId& neuron, int ranks);

/// Partitions a new network among processes, which have all built it alike, from one seed. From
/// then on its calls are collective, take whole inputs and give whole outputs, with the same bits
/// as on one process. What cannot be partitioned is refused by name. docs/simulation.md has the
/// details.
void distribute(Module& network, const std::shared_ptr<Communicator>& communicator,
                const Distribution& distribution = by_block);

/// The same from a description, so that no process ever builds more than its own synapses.
std::shared_ptr<Module> create_distributed(const Description& description,
                                           const std::shared_ptr<Communicator>& communicator,
                                           const Distribution& distribution = by_block);

/// The processes that a network is partitioned among, or null.
std::shared_ptr<Communicator> communicator_of(torch::nn::Module& network);

}  // namespace snn
