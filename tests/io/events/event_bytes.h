#pragma once

#include <ostream>

#include "files/byte_reader.h"
#include "snn/io/recording.h"

namespace snn {

inline void PrintTo(const Event& event, std::ostream* out) {
  *out << "{" << event.t << ", " << event.x << ", " << event.y << ", " << +event.polarity << "}";
}

}  // namespace snn

namespace snn::test {

using EventList = std::vector<Event>;

inline EventList all_events(EventReader reader) {
  EventList all;
  for (auto more = reader.next(); !more.empty(); more = reader.next()) {
    all.insert(all.end(), more.begin(), more.end());
  }
  return all;
}

inline EventList decode_events(const std::string& name, const std::string& bytes,
                               const EventHints& hints = {}) {
  return all_events(EventReader(Bytes(bytes), name, hints));
}

/// Numbers as little-endian bytes.
template <class T>
std::string words_of(std::initializer_list<T> values) {
  std::string bytes;
  for (const T value : values) append_le(bytes, value);
  return bytes;
}

}  // namespace snn::test
