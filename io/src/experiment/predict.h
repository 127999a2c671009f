#pragma once

#include "experiment/experiment_setup.h"

namespace snn {

/// `Experiment::predict`.
Description predict_file(const ExperimentSetup& setup, const std::filesystem::path& file);

}  // namespace snn
