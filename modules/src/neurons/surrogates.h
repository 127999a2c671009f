#pragma once

#include "snn/modules/neuron.h"

namespace snn::detail {

/// The slope of a spike under a surrogate that the user has registered.
Tensor own_surrogate_slope(const Firing& firing, const Tensor& margin);

}  // namespace snn::detail
