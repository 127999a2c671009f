#pragma once

#include "snn/io/store.h"

namespace snn {

/// Unpacks a chunk in Prophesee's Event Compression Format into records of 16 bytes: x, y and
/// polarity in 16 bits each, 2 spare bytes, and the time in 64 bits.
std::string decompress_ecf(const Bytes& chunk);

}  // namespace snn
