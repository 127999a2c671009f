#pragma once

#include "snn/modules/spaic.h"

namespace snn::detail {

/// All that decides the step of a population that has run, for those who write it out elsewhere.
struct NeuronEquations {
  explicit NeuronEquations(const NeuronImpl& cells)
      : dynamics(cells.dynamics_.get()),
        settings(cells.settings_),
        shape(cells.shape_),
        parameters(cells.constants_),
        initial(cells.initial_),
        complete(!cells.by_hand_ &&
                 (cells.has_plain_process() || typeid(cells) == typeid(CLIFImpl) ||
                  typeid(cells) == typeid(DiehlCookLIFImpl))) {}

  /// Null for a population that passes its input on.
  const Dynamics* dynamics;
  NeuronSettings settings;
  Shape shape;
  /// Ready to broadcast over the neurons.
  std::vector<Tensor> parameters, initial;
  /// Whether the population does nothing but what its model says.
  bool complete;
};

}  // namespace snn::detail
