#pragma once

#include "network_files/network_document.h"

namespace snn {

/// SPAIC's dialects: `{name: [{member: body}, ...]}`.
bool is_spaic_document(const Description& document);
Model from_spaic(const Description& document, const SideFiles& files, bool load_weights);
SavedNetwork to_spaic(const Model& model, const std::string& name, const std::string& weights,
                      const std::string& folder);

/// The weights of `network` under SPAIC's keys, and the other way round.
Value::Dict spaic_parameters(const torch::nn::Module& network, const std::string& name);
StateDict from_spaic_parameters(torch::nn::Module& network, const StateDict& state);

}  // namespace snn
