#pragma once

#include "experiment/experiment_setup.h"

namespace snn {

/// Writes each finished epoch to metrics.jsonl and to TensorBoard's event file.
void log_epochs(const Description& history, const RunFolder& folder);

/// Writes report.html from the metrics of the test and the `result` of the run.
void write_report(ExperimentSetup& setup, const Metrics& test, const Description& result,
                  const RunFolder& folder);

}  // namespace snn
