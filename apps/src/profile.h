#pragma once

#include "snn/core/module.h"

namespace snn::app {

/// For each module that did work: its time, firing, synaptic operations and the path that it took.
Description profile_of(Module& network);
void print_profile(const Description& profile, std::ostream& out);

}  // namespace snn::app
