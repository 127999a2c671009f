#pragma once

#include "snn/io/store.h"

// Compressed streams. Each function throws a `FileError` if the data is damaged or cut off, and
// stops soon after `limit` bytes: a result that is longer than that is not the whole.

namespace snn {

bool is_gzip(const Bytes& data);
Bytes decompress_gzip(const Bytes& data, size_t limit);
Bytes decompress_lz4(const Bytes& data, size_t limit);
Bytes decompress_zstd(const Bytes& data, size_t limit);

}  // namespace snn
