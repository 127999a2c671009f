// Opt-in: snn/all.h has this header, and snn/snn.h does not.
#pragma once

#include "snn/core/module.h"

namespace snn {

/// Gives a network outputs for `count` more classes, between two samples. Its last `Linear` grows
/// in place, with the norms and neurons after it, so that rules stay attached and optimisers
/// follow.
///
/// The old outputs are unchanged. A new class starts as the mean of the old ones, so a linear head
/// does not choose it until it has been taught. With groups of `neurons_per_class`, each new neuron
/// is the mean of those at its place in the old groups.
void add_classes(Module& network, int64_t count = 1, int64_t neurons_per_class = 1);

}  // namespace snn
