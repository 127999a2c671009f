#pragma once

#include <string>

namespace snn {

/// Why the library's kernels cannot run on the current GPU, or "" if they can. It is null in a
/// build without them.
extern std::string (*architecture_problem)();

}  // namespace snn
