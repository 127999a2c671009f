#pragma once

#include "snn/io/store.h"

// Whole compressed streams. Each function throws a `FileError` if the data is damaged, cut off, or
// would give more than `limit` bytes.

namespace snn {

bool is_gzip(const Bytes& data);
Bytes decompress_gzip(const Bytes& data, size_t limit);
Bytes decompress_lz4(const Bytes& data, size_t limit);
Bytes decompress_zstd(const Bytes& data, size_t limit);

}  // namespace snn
