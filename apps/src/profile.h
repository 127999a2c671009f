#pragma once

#include "snn/io/inspect.h"

namespace snn::app {

/// Prints the result of `profile_of` as a table.
void print_profile(const Description& profile, std::ostream& out);

}  // namespace snn::app
