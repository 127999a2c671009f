#pragma once

#include "experiment/experiment_setup.h"

namespace snn {

/// Opens the model `from`, and sets up the training of a copy with the config's cut and head.
std::unique_ptr<ExperimentSetup> set_up_finetuning(const Config& config,
                                                   const std::filesystem::path& from,
                                                   const RunContext& context);

/// What comes before the first batch: `finetune.adapt_norms`, and the memory of the old classes.
void prepare_finetuning(ExperimentSetup& tuned, const RunChannel& channel);

/// The original model's `accuracy_before`, and the `sweep` of both models over the noise levels.
/// `metrics` are the tuned model's on the test data.
Description compare_with_original(ExperimentSetup& tuned, const Metrics& metrics,
                                  const std::vector<double>& noise_levels, RunChannel& channel);

}  // namespace snn
