#pragma once

#include "snn/core/options.h"

namespace snn {

/// A size for both axes of an image, or one for each, as two.
inline Shape both_axes(const char* option, const Shape& sizes) {
  if (sizes.empty() || sizes.size() > 2) throw OptionError({option}, "expected one size, or two");
  return {sizes.front(), sizes.back()};
}

}  // namespace snn
