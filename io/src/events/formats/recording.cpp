#include "snn/io/recording.h"

#include <charconv>

#include "events/formats/event_decoder.h"
#include "files/text.h"

namespace snn {
namespace {

// Five bytes: x, y, and then the polarity bit and 23 bits of time, big-endian.
class NmnistDecoder : public EventDecoder {
 public:
  explicit NmnistDecoder(const Bytes& file) : in_(file) { format = "N-MNIST"; }

  bool decode() override {
    constexpr uint32_t kOverflowRow = 240;  // marks that 8,192 µs have passed
    const auto records = take_records(in_, 5);
    for (size_t i = 0; i < records.size(); i += 5) {
      const uint32_t word = __builtin_bswap32(load_le<uint32_t>(&records[i + 1]));
      if (word >> 24 == kOverflowRow) {
        base_ += 8192;
      } else {
        events.add(base_ + (word & 0x7FFFFF), static_cast<uint8_t>(records[i]), word >> 24,
                   word >> 23 & 1);
      }
    }
    return !records.empty();
  }

 private:
  ByteReader in_;
  int64_t base_ = 0;
};

const std::vector<std::string> kEventExtensions = {
    ".bin", ".bs2", ".aedat", ".aedat4", ".dat", ".raw", ".npy", ".npz", ".csv", ".tsv", ".txt"};

std::unique_ptr<EventDecoder> open_decoder(const Bytes& file, const std::string& extension,
                                           const EventHints& hints) {
  if (file.view().starts_with("#!AER-DAT") || extension.starts_with(".aedat")) {
    return open_aedat(file);
  }
  if (extension == ".bin" || extension == ".bs2") return std::make_unique<NmnistDecoder>(file);
  if (extension == ".dat" || extension == ".raw") return open_prophesee(file, extension == ".raw");
  if (extension == ".npy" || extension == ".npz") return open_event_array(file, hints);
  if (has_event_extension("file" + extension)) return open_event_csv(file, hints);
  throw FileError("not a known kind of event file", suggest(extension, kEventExtensions));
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
    : EventReader(FileStore().open(path), path, hints) {}

EventReader::EventReader(const Bytes& file, std::filesystem::path name, const EventHints& hints)
    : name_(std::move(name)), allow_truncated_(hints.allow_truncated) {
  decoder_ = naming(name_, [&] { return open_decoder(file, extension_of(name_), hints); });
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
  constexpr size_t kMaxEvents = 500'000'000;
  EventReader reader(path, hints);
  Recording recording{{}, reader.sensor()};
  auto& [events, sensor, start, end] = recording;
  for (auto more = reader.next(); !more.empty(); more = reader.next()) {
    if (events.size() + more.size() > kMaxEvents) {
      throw FileError(path.string(), ": more than ", kMaxEvents, " events; stream it instead");
    }
    events.insert(events.end(), more.begin(), more.end());
  }
  sort_by_time(events);
  if (!events.empty()) {
    start = reader.format() == "N-MNIST" ? 0 : events.front().t;
    end = events.back().t + 1;
  }
  if (sensor.width == 0) {
    sensor.guessed = true;
    for (const Event& event : events) {
      sensor.width = std::max<int64_t>(sensor.width, event.x + 1);
      sensor.height = std::max<int64_t>(sensor.height, event.y + 1);
    }
  }
  return recording;
}

void sort_by_time(std::vector<Event>& events) {
  const auto earlier = [](const Event& a, const Event& b) { return a.t < b.t; };
  if (!std::is_sorted(events.begin(), events.end(), earlier)) {
    std::stable_sort(events.begin(), events.end(), earlier);
  }
}

bool has_event_extension(const std::filesystem::path& path) {
  return std::count(kEventExtensions.begin(), kEventExtensions.end(), extension_of(path)) > 0;
}

}  // namespace snn
