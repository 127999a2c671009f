#pragma once

#include "snn/modules/connection.h"
#include "snn/modules/neuron.h"

// What several local rules compute or check alike.

namespace snn {

/// Adaptive thresholds decay once in so many steps. Their time constants are hours, and one step's
/// decay would be lost to rounding.
constexpr int64_t kThresholdDecaySteps = 256;

inline bool is_population(const Module& module) { return module.as<NeuronImpl>() != nullptr; }

/// The connection that a rule's option `connection` names: the last one at or inside that path.
ConnectionLayer find_connection(torch::nn::Module& network, const std::optional<std::string>& path);

/// A rule's description, with that option set to the path of `connection` in `network`.
Description naming_connection(Description rule, torch::nn::Module& network,
                              const Module& connection);

/// `connection.correlate` for factors of any dtype, with a result in float32 or wider.
Tensor correlation(const ConnectionLayerImpl& connection, const Tensor& axons,
                   const Tensor& targets);

/// A copy of a rule's target classes as an int64 vector on `device`; undefined stays undefined.
Tensor target_classes(const Tensor& labels, torch::Device device);

/// Throws unless a reward is finite in float32.
void check_reward(double reward);
void check_reward(const Tensor& rewards);

[[noreturn]] void refuse_update(const ConnectionLayerImpl& connection);

}  // namespace snn
