#pragma once

#include "nir/nir_conventions.h"

namespace snn::nir {

/// What one node becomes.
struct Stage {
  Description module;
  Shape output;
  /// By their names within the module.
  Value::Dict weights = {};
  /// The path within the module of the connection that can take a delay, if there is one.
  std::optional<std::string> connection = std::nullopt;
  /// The steps by which it delays all that passes.
  int64_t lag = 0;
  bool frozen = false;
};

/// Discretises a node for inputs of shape `input`, with the options of `Conventions`. A `recurrent`
/// node feeds itself through one other.
Stage translate(const Node& node, const Shape& input, bool recurrent, const NirOptions& options);

/// Delays each element by its number of `steps`.
Stage delay_stage(const Tensor& steps, const Shape& shape);

}  // namespace snn::nir
