#pragma once

#include "snn/modules/connection.h"

namespace snn {

/// Weights as whole numbers from -`largest` to `largest`, times a scale for each output channel
/// that makes its largest weight the largest number.
struct QuantizedWeights {
  QuantizedWeights(const ConnectionLayerImpl& link, const Tensor& weights, int64_t largest);

  /// `[channels]`; and shaped like the weights.
  Tensor scales, levels, rounded;
};

}  // namespace snn
