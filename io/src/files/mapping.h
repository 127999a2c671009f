#pragma once

#include "snn/io/store.h"

namespace snn {

/// The content of an open file, mapped for reading. It is empty if that fails, and `errno` says
/// why.
Bytes map_file(int descriptor, size_t size);

/// If this memory is part of such a file, it stops counting as the process's until it is read
/// again.
void release_mapped(const void* data, size_t size);

}  // namespace snn
