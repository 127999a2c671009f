#pragma once

#include <cstdint>
#include <filesystem>
#include <memory>
#include <span>
#include <string>
#include <tuple>
#include <vector>

#include "snn/io/store.h"

namespace snn {

/// One event of a camera or cochlea, as the file stores it. Only the rows of Event Stream are
/// turned over, as other readers do.
struct Event {
  int64_t t;  ///< µs
  uint16_t x, y;
  uint8_t polarity;  ///< 0 or 1

  bool operator==(const Event&) const = default;
};

/// The extent of a sensor. Sizes of 0 are unknown.
struct Sensor {
  int64_t width = 0, height = 0;
  int64_t polarities = 2;
  /// Whether the size is only that of one file's largest coordinates. Transforms that rescale or
  /// mirror such a recording refuse it.
  bool guessed = false;

  /// Keeps `auto [width, height, polarities] = sensor` valid.
  template <size_t kIndex>
  int64_t& get() {
    return std::get<kIndex>(std::tie(width, height, polarities));
  }
  template <size_t kIndex>
  const int64_t& get() const {
    return std::get<kIndex>(std::tie(width, height, polarities));
  }
};

/// Events in the order of their times.
struct Recording {
  std::vector<Event> events;
  Sensor sensor;
  /// The span `[start, end)` that was recorded, µs.
  int64_t start = 0, end = 0;
};

/// How to read an event file that does not state everything itself.
struct EventHints {
  /// Replaces the size in the file. Events outside it are an error.
  Sensor sensor = {};
  /// The order of the columns of a table without names: "xypt", "txyp", ...
  std::string columns = {};
  /// The unit of the times in a table: "s", "ms", "us" or "ns".
  std::string time_unit = {};
  /// Whether a file that is cut off simply ends there.
  bool allow_truncated = false;
  /// How events are packed, whatever the header says: "dvs128" or "davis" in AEDAT 1.0 and 2.0, and
  /// "dat1", "dat2", "evt2", "evt21", "evt21_legacy" or "evt3" in Prophesee's files.
  std::string encoding = {};
  /// Which camera of several: its number in AEDAT 3 and 4, or its path in HDF5.
  std::string stream = {};
};

class EventDecoder;

/// Streams N-MNIST `.bin`, AEDAT 1.0 to 4.0, Prophesee DAT, EVT 2.0, 2.1 and 3.0, Event Stream,
/// HDF5, NumPy and CSV files. The content tells the format, and else the extension.
///
///     EventReader camera("gesture.aedat4");
///     for (auto events = camera.next(); !events.empty(); events = camera.next()) use(events);
class EventReader {
 public:
  explicit EventReader(const std::filesystem::path& path, const EventHints& hints = {});
  /// Reads from memory. `name` is for messages, and its extension tells formats without a header.
  /// HDF5 cannot be read so.
  EventReader(const Bytes& file, std::filesystem::path name, const EventHints& hints = {});
  EventReader(EventReader&&) noexcept;
  EventReader& operator=(EventReader&&) noexcept;
  ~EventReader();

  /// "AEDAT 3.1", "CSV" and so on.
  const std::string& format() const;
  const Sensor& sensor() const;

  /// The next events in the file's order, valid until the next call; none at the end. A file that
  /// is cut off gives its whole events first, and then throws.
  std::span<const Event> next();

 private:
  EventReader(const Bytes& file, std::filesystem::path name, const EventHints& hints, bool on_disk);

  std::filesystem::path name_;
  bool allow_truncated_;
  std::unique_ptr<EventDecoder> decoder_;
  size_t count_ = 0;
};

/// A whole file, of at most 250 million events, sorted by time. If the sensor's size is unknown, it
/// is `guessed` from the largest coordinates. The span starts at the first event; in N-MNIST, at 0.
Recording read_recording(const std::filesystem::path& path, const EventHints& hints = {});

}  // namespace snn

template <>
struct std::tuple_size<snn::Sensor> : std::integral_constant<size_t, 3> {};
template <size_t kIndex>
struct std::tuple_element<kIndex, snn::Sensor> : std::type_identity<int64_t> {};
