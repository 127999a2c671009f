#pragma once

#include "experiment/experiment_setup.h"
#include "snn/io/export.h"

namespace snn {

/// What `Experiment::export_c` does.
Description export_model(ExperimentSetup& setup, const std::filesystem::path& folder,
                         ExportOptions options);

}  // namespace snn
