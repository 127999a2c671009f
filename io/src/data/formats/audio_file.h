#pragma once

#include <vector>

#include "snn/io/store.h"

namespace snn {

struct Sound {
  /// The most values in a file, over all its channels: 1.5 hours of one at 48 kHz.
  static constexpr int64_t kMaxValues = int64_t{1} << 28;

  std::vector<float> values;  ///< `[frames, channels]`, with full scale at 1
  int64_t channels = 0;
  int64_t rate = 0;  ///< Hz
};

/// Whatever libsndfile reads: WAV, FLAC, Ogg, MP3, AIFF and more. A file that is cut off is an
/// error if it states its length.
Sound parse_audio(const Bytes& file);

}  // namespace snn
