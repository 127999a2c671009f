#pragma once

#include "snn/io/value.h"

namespace snn {

bool is_png(const Bytes& file);

/// The most pixels in an image of any format.
inline constexpr int64_t kMaxImagePixels = int64_t{1} << 26;

/// The grey levels `[1, H, W]` of a PNG image or, in `colour`, its red, green and blue `[3, H, W]`,
/// over black. They are the stored ones, scaled to 8 bits: no gamma or colour profile is applied.
/// With `deep`, an image of 16 bits keeps them all.
Array parse_png(const Bytes& file, bool colour = false, bool deep = false);

/// A pixel's grey level, by ITU-R BT.601's weights.
inline uint32_t luma(uint32_t red, uint32_t green, uint32_t blue) {
  return (19595 * red + 38470 * green + 7471 * blue + 0x8000) >> 16;
}

}  // namespace snn
