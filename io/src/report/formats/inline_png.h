#pragma once

#include <cstdint>
#include <string>
#include <vector>

namespace snn {

/// A picture as a `data:` address. Its rows have values from -1 (blue) through white to 1 (red),
/// where NaN is grey; or, in `colour`, red, green and blue from 0 to 1 for each pixel.
std::string inline_png(const std::vector<double>& values, int64_t width, bool colour);

}  // namespace snn
