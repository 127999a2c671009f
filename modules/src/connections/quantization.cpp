#include "connections/quantization.h"

#include <torch/types.h>

#include <numeric>

namespace snn {

QuantizedWeights::QuantizedWeights(const ConnectionLayerImpl& link, const Tensor& weights,
                                   int64_t largest) {
  const Tensor owner = link.target_of_weights();
  Tensor peaks;
  if (weights.dim() > 1) {
    std::vector<int64_t> inputs(weights.dim() - 1);
    std::iota(inputs.begin(), inputs.end(), 1);
    peaks = weights.abs().amax(inputs);
  } else {
    peaks = weights.new_zeros({link.output_shape().value().numel()})
                .scatter_reduce_(0, owner, weights.abs(), "amax");
  }
  scales = peaks / largest;
  const Tensor own = scales.take(owner);
  levels = (weights / own.masked_fill(own.eq(0), 1)).round_();
  rounded = levels * own;
}

}  // namespace snn
