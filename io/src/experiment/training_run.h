#pragma once

#include "experiment/experiment_setup.h"
#include "snn/io/experiment.h"

namespace snn {

/// `Experiment::train`: starts or resumes a run, trains, tests and reports.
Description run_training(ExperimentSetup& setup, const TrainingRunOptions& options);

}  // namespace snn
