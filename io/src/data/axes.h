#pragma once

#include "snn/io/dataset.h"

// The `layout` of a stored sample has a letter for each of its axes: t for time, c for channels or
// features, h and w for height and width. Several axes c become one.

namespace snn {

inline constexpr const char* kLayoutHelp =
    "a letter for each axis of a sample: t time, c channel, h height, w width, as in tc or hwc; "
    "default: a guess";

/// Throws an `OptionError` if it is none.
void check_layout(const std::string& layout);

/// The likeliest layout of some samples, from their shapes and from which neighbours are alike.
std::string guess_layout(const std::vector<Tensor>& samples);

/// Stored values as a sample: `[C]`, `[C, H, W]`, or with time in front. They keep their scale.
Sample arranged(const Tensor& stored, const std::string& layout);

}  // namespace snn
