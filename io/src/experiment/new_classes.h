#pragma once

#include "experiment/experiment_setup.h"

// Fine-tuning that keeps a model's classes and adds others.

namespace snn {

/// The names of a model's classes, which it must have.
std::vector<std::string> classes_to_keep(const ExperimentSetup& original);

/// Gives the tuned network outputs for the classes that the original lacks.
void grow_head(ExperimentSetup& tuned);

/// Gives each rule that keeps a memory of the classes, `Prototypes` or `Replay`, that of the old
/// ones: from the original's checkpoint or else, in one pass, from the data that it was trained on.
void recall_old_classes(ExperimentSetup& tuned, const RunChannel& channel);

/// The keys `accuracy_before` and `new_classes`, given the tuned model's result on the test data.
Description compare_old_and_new(ExperimentSetup& tuned, const Metrics& result, RunChannel& channel);

}  // namespace snn
