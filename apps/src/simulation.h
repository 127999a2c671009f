#pragma once

#include "command.h"
#include "snn/core/distributed.h"
#include "snn/io/checkpoint.h"

namespace snn::app {

/// A network to simulate, with its local rules.
struct Simulation {
  Model model;
  /// The steps that its config asks for.
  std::optional<int64_t> steps = {};
};

/// From a config or a file with weights, divided among `ranks`.
Simulation open_simulation(const std::string& name, const Common& common,
                           const std::shared_ptr<Communicator>& ranks,
                           const Distribution& distribution = by_block);

}  // namespace snn::app
