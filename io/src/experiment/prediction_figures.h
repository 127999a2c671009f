#pragma once

#include "experiment/experiment_setup.h"
#include "report/formats/report.h"

namespace snn {

/// Runs a few hundred test samples, and shows some inputs, the predictions against their targets,
/// and the worst mistakes.
void add_predictions(Report& report, ExperimentSetup& setup);

}  // namespace snn
