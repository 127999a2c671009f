#pragma once

#include "snn/io/value.h"

namespace snn {

bool is_png(const Bytes& file);

/// The grey levels `[1, H, W]` of a PNG image of at most 64 million pixels, over black. They
/// are the stored ones, scaled to 8 bits: no gamma or colour profile is applied.
Array parse_png(const Bytes& file);

}  // namespace snn
