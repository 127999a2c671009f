#pragma once

#include "experiment/experiment_setup.h"
#include "snn/io/experiment.h"

namespace snn {

/// Meets, before training, the errors that validation, the test or the report would meet after it.
/// Collective.
void check_before_training(ExperimentSetup& setup, const TrainingRunOptions& options,
                           const Run& run);

}  // namespace snn
