#pragma once

#include "snn/io/value.h"

namespace snn {

bool is_idx(const Bytes& file);

/// The array of an IDX file, MNIST's format, plain or gzipped: at most 8 GB.
Array parse_idx(const Bytes& file);

}  // namespace snn
