// Sparse connections that come from a description put off their wiring: until they know their dt
// and their shard, or for ever if a checkpoint brings their synapses.
#pragma once

#include "snn/core/distributed.h"

namespace snn {

/// `module_types().create`, but sparse connections are left without synapses.
std::shared_ptr<Module> create_unwired(const Description& description);
/// The same for `create_distributed`.
std::shared_ptr<Module> create_unwired(const Description& description,
                                       const std::shared_ptr<Communicator>& communicator,
                                       const Distribution& distribution);
/// Wires those of them that have not been loaded since.
void finish_wiring(torch::nn::Module& root);

/// For a constructor: whether it is the one that `create_unwired` has called. It answers so once.
bool take_late_wiring();

}  // namespace snn
