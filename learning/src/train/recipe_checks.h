#pragma once

#include "snn/learning/trainer.h"

// Recipes that run, but do not train the network as their user will believe.

namespace snn {

/// Throws if the rules cannot work with each other, with the readout, or on several processes.
void check_rules_agree(const Recipe& recipe, const TrainerOptions& options);

/// After a batch's gradients: warns of parameters that the optimiser leaves out, and of local rules
/// whose reduction or classes do not suit the batch or the readout.
void check_recipe(const Module& network, const Recipe& recipe, const TrainerOptions& options,
                  int64_t batch);

/// Numbers that change when the network learns anything.
std::vector<double> weight_norms(const Module& network);

}  // namespace snn
