#pragma once

#include "snn/core/options.h"

namespace snn {

/// A network with `scale` times the neurons, and `scale` times the inputs of each, that fires at
/// about the same rates (van Albada, Helias and Diesmann 2015). Weights are divided by the root of
/// `scale`, which keeps the variance of the input. A constant current restores its mean, for which
/// `rates` gives each population's rate at full scale, in Hz.
Description downscaled(Description network, double scale, const Description& rates);

}  // namespace snn
