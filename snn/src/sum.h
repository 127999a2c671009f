#pragma once

#include "snn/core/module.h"

namespace snn {

/// A node that adds its inputs, in the order in which they were connected.
std::shared_ptr<Module> summing_node();

}  // namespace snn
