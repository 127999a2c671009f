#pragma once

#include <string>

namespace null_cuda {

/// Why a kernel on the current GPU could not use `word` if it were a pointer: "host memory", "freed
/// memory" or "memory of another GPU". It is "" for good memory, and in doubt.
std::string memory_problem(const void* word);

}  // namespace null_cuda
