// Opt-in: snn/all.h has this header, and snn/snn.h does not.
#pragma once

#include "snn/core/module.h"

namespace snn {

/// A copy of a trained network for inference, in eval mode, with the same outputs to rounding:
///
/// - a `BatchNorm` right after a connection, or after that and max pooling, goes into its weights,
///   W' = f W and b' = f (b - mean) + bias with f = weight / sqrt(var + eps), and an `Identity`
///   keeps its place;
/// - learned delays become ordinary ones, and the options that neurons have learned become fixed.
///
/// Other norms stay as they are.
std::shared_ptr<Module> fold(const Module& network);

}  // namespace snn
