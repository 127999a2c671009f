#pragma once

#include <set>

#include "snn/io/value.h"

// Weights that PyTorch saved as the parts from which it computes them.

namespace snn {

/// Replaces the parts that weight normalisation and pruning leave by the weight that they give.
/// A module that has such parts itself, among the names `wanted`, gets them as they are.
Value::Dict with_plain_weights(const Value::Dict& tensors, const std::set<std::string>& wanted);

/// Whether it names a part of a weight under any other parametrisation, such as the spectral norm.
bool is_weight_part(const std::string& name);

}  // namespace snn
