#pragma once

#include "snn/io/value.h"

namespace snn {

inline bool is_jpeg(const Bytes& file) { return file.view().starts_with("\xFF\xD8\xFF"); }

/// The levels of a JPEG image, as `parse_png` gives them. It is turned upright as its Exif data
/// says. A file that is cut off or damaged is an error.
Array parse_jpeg(const Bytes& file, bool colour);

}  // namespace snn
