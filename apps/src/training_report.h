#pragma once

#include "experiment.h"
#include "run_folder.h"

namespace snn::app {

/// Writes each finished epoch to metrics.jsonl and to TensorBoard's event file.
void log_epochs(const Description& history, const RunFolder& folder);

/// Writes report.html for a run that gave `result` and, on its test data, `test`.
void write_report(const Experiment& experiment, Data& data, const Metrics& test,
                  const Description& result, const RunFolder& folder);

}  // namespace snn::app
