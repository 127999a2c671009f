#pragma once

#include "experiment/experiment_setup.h"

namespace snn {

/// Opens the model `from`, and sets up the training of a copy with the config's cut and head.
std::unique_ptr<ExperimentSetup> set_up_finetuning(const Config& config,
                                                   const std::filesystem::path& from,
                                                   const RunContext& context);

/// Lets the batch norms re-estimate their statistics on `finetune.adapt_norms` training samples.
void re_estimate_norms(ExperimentSetup& tuned, const RunChannel& channel);

/// The original model's `accuracy_before`, and the `sweep` of both models over the noise levels.
Description compare_with_original(ExperimentSetup& tuned, const std::vector<double>& noise_levels,
                                  RunChannel& channel);

}  // namespace snn
