#pragma once

#include "snn/modules/connection.h"

// An optimiser is given bare tensors. Rules register here which connection a tensor is the weight
// of, and its bounds, so that every optimiser keeps masks and bounds and notices rewiring.

namespace snn {

/// Registers a connection's weight until the result is destroyed. `clip` enforces a rule's bounds.
[[nodiscard]] std::shared_ptr<void> register_weight(ConnectionLayerImpl& connection,
                                                    std::function<void()> clip = {});

/// Registers the weights of all connections inside `network` likewise, and the ranges of its other
/// parameters.
[[nodiscard]] std::vector<std::shared_ptr<void>> register_weights(torch::nn::Module& network);

/// The connection that `parameter` is the weight of, or null if none is registered.
const ConnectionLayerImpl* connection_of(const Tensor& parameter);

/// Zeroes `values`, which are shaped like `parameter`, wherever its connection has no synapse.
void apply_mask(const Tensor& parameter, const Tensor& values);

/// Enforces the bounds and the mask of a parameter that has been updated.
void constrain(const Tensor& parameter);

/// Clips `weight` where `selected` is true, or everywhere if that is undefined.
void clip_weights(const Tensor& weight, const Tensor& selected, std::optional<double> low,
                  std::optional<double> high);

/// True on a thread while ZOSGD evaluates perturbed weights. Clipping those would keep it from
/// undoing the perturbation.
inline thread_local bool weights_are_perturbed = false;

}  // namespace snn
