#pragma once

#include "snn/io/value.h"

namespace snn {

bool is_idx(const Bytes& file);

/// The unsigned bytes of an IDX file, MNIST's format, plain or gzipped: at most 8 GB of them.
Array parse_idx(const Bytes& file);

}  // namespace snn
