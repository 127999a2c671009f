#include "snn/io/recording.h"

#include <charconv>

#include "events/formats/event_decoder.h"
#include "files/text.h"

namespace snn {
namespace {

std::unique_ptr<EventDecoder> open_decoder(const Bytes& file, const std::filesystem::path& name,
                                           const EventHints& hints, bool on_disk) {
  switch (event_format(name, file, hints.encoding)) {
    case EventFormat::nmnist:
      return open_nmnist(file);
    case EventFormat::aedat:
      return open_aedat(file, hints);
    case EventFormat::prophesee:
      return open_prophesee(file, hints);
    case EventFormat::event_stream:
      return open_event_stream(file);
    case EventFormat::hdf5:
      if (!on_disk) throw FileError("HDF5 cannot be read from memory; give the file's path");
      return open_event_hdf5(name, hints);
    case EventFormat::array:
      return open_event_array(file, hints);
    case EventFormat::text:
      return open_event_csv(file, hints);
    case EventFormat::none:
      break;
  }
  // Reading it as a table says which line is at fault.
  if (extension_of(name) == ".txt") return open_event_csv(file, hints);
  throw FileError("not a known kind of event file; expected N-MNIST (.bin), AEDAT, Prophesee's ",
                  "DAT or EVT, Event Stream, HDF5, NumPy or CSV");
}

// The number of events in a file that is to be held in memory.
size_t count_events(const std::filesystem::path& path, const EventHints& hints) {
  constexpr size_t kMaxEvents = 250'000'000;
  EventReader reader(path, hints);
  size_t count = 0;
  while (const size_t more = reader.next().size()) {
    count += more;
    if (count > kMaxEvents) {
      throw FileError(path.string(), ": past the limit of 250 million events for one recording; ",
                      "cut it into clips, or stream it with EventReader");
    }
  }
  return count;
}

}  // namespace

std::string_view take_header(ByteReader& in, std::string_view prefix, std::string_view last) {
  constexpr size_t kMaxLine = size_t{1} << 20;
  const std::string_view all = in.rest();
  while (in.rest().starts_with(prefix)) {
    // An event may start with the same byte as a line, but it is soon followed by a control code.
    const auto rest = in.rest().substr(0, kMaxLine);
    const auto end = std::find_if(rest.begin(), rest.end(), [](unsigned char c) {
      return c < ' ' && c != '\t' && c != '\r';
    });
    if (end == rest.end() || *end != '\n' || trim(in.line()) == last) break;
  }
  return all.substr(0, all.size() - in.remaining());
}

int64_t size_after(std::string_view text, std::string_view key) {
  const size_t found = text.find(key);
  if (found == std::string_view::npos) return 0;
  text = trim(text.substr(found + key.size(), 16));
  uint16_t size = 0;
  std::from_chars(text.data(), text.data() + text.size(), size);
  return size;
}

EventReader::EventReader(const std::filesystem::path& path, const EventHints& hints)
    : EventReader(FileStore().open(path), path, hints, true) {}

EventReader::EventReader(const Bytes& file, std::filesystem::path name, const EventHints& hints)
    : EventReader(file, std::move(name), hints, false) {}

EventReader::EventReader(const Bytes& file, std::filesystem::path name, const EventHints& hints,
                         bool on_disk)
    : name_(std::move(name)), allow_truncated_(hints.allow_truncated) {
  decoder_ = naming(name_, [&] { return open_decoder(file, name_, hints, on_disk); });
  if (hints.sensor.width > 0)
    decoder_->sensor = {hints.sensor.width, hints.sensor.height, hints.sensor.polarities};
  if (sensor().width == 0 || sensor().height == 0) decoder_->sensor = {};
}

EventReader::EventReader(EventReader&&) noexcept = default;
EventReader& EventReader::operator=(EventReader&&) noexcept = default;
EventReader::~EventReader() = default;

const std::string& EventReader::format() const { return decoder_->format; }
const Sensor& EventReader::sensor() const { return decoder_->sensor; }

std::span<const Event> EventReader::next() {
  std::span<const Event> events;
  naming(name_, [&] {
    decoder_->events.reset(0);
    while (events.empty() && decoder_->decode()) events = decoder_->events.view();
    if (events.empty() && !decoder_->truncation.empty() && !allow_truncated_) {
      throw FileError(
          "cut off ", decoder_->truncation, ", after ", count_,
          " whole events; to use those, set allow_truncated (in a config, under data.format)");
    }
    const Sensor size = sensor();
    if (size.width == 0) return;
    const auto outside = std::ranges::find_if(events, [&](const Event& event) {
      return event.x >= size.width || event.y >= size.height || event.polarity >= size.polarities;
    });
    if (outside != events.end()) {
      throw FileError("event ", count_ + (outside - events.begin()) + 1, " at x = ", outside->x,
                      ", y = ", outside->y, ", polarity ", +outside->polarity,
                      " is outside the sensor, which is ", size.width, " wide and ", size.height,
                      " high");
    }
  });
  count_ += events.size();
  return events;
}

Recording read_recording(const std::filesystem::path& path, const EventHints& hints) {
  std::vector<Event> events;
  Sensor sensor;
  std::string format;
  const auto read_up_to = [&](size_t limit) {
    EventReader reader(path, hints);
    format = reader.format();
    sensor = reader.sensor();
    for (auto more = reader.next(); !more.empty(); more = reader.next()) {
      if (events.size() + more.size() > limit) return false;
      events.insert(events.end(), more.begin(), more.end());
    }
    return true;
  };
  // A long recording is counted first, so that it is refused before it takes any memory.
  for (size_t limit = size_t{1} << 22; !read_up_to(limit);) {
    limit = count_events(path, hints);
    events.clear();
    events.reserve(limit);
  }
  sort_by_time(events);
  if (sensor.width == 0) {
    sensor.guessed = true;
    for (const Event& event : events) {
      sensor.width = std::max<int64_t>(sensor.width, event.x + 1);
      sensor.height = std::max<int64_t>(sensor.height, event.y + 1);
    }
  }
  const int64_t start = events.empty() || format == "N-MNIST" ? 0 : events.front().t;
  const int64_t end = events.empty() ? 0 : events.back().t + 1;
  return {std::move(events), sensor, start, end};
}

void sort_by_time(std::vector<Event>& events) {
  const auto earlier = [](const Event& a, const Event& b) { return a.t < b.t; };
  if (!std::is_sorted(events.begin(), events.end(), earlier)) {
    std::stable_sort(events.begin(), events.end(), earlier);
  }
}

}  // namespace snn
