#pragma once

#include "events/formats/event_decoder.h"

namespace snn {

/// What the lines that start with '%' say about the events that follow them.
struct PropheseeHeader {
  /// Takes those lines from `in`. What they leave open is told from the data, or is an error.
  PropheseeHeader(ByteReader& in, const EventHints& hints);

  /// As in `EventHints`.
  std::string encoding;
  Sensor sensor;
  /// The time that the stamps count from, µs.
  int64_t start = 0;
};

}  // namespace snn
