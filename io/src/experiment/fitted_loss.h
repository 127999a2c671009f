#pragma once

#include "snn/io/dataset.h"

namespace snn {

/// The options that a config's loss leaves to the data, with their values: `class_weights` that are
/// 'balanced' or given by name, and the `mean` and `std` to `standardize` by. Empty if there are
/// none. Those that were `saved` are taken as they are; only for others is `training` called.
Description fit_loss(const Description& loss, const Description& saved,
                     const std::function<const Dataset&()>& training);

}  // namespace snn
