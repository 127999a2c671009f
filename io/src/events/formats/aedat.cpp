// iniVation's AEDAT 1.0 to 4.0.

#include <charconv>
#include <map>

#include "events/formats/event_decoder.h"
#include "files/compression.h"
#include "files/text.h"

namespace snn {
namespace {

// The size of the camera that a header line names.
Sensor named_sensor(std::string_view line) {
  constexpr std::array<std::pair<std::string_view, Sensor>, 11> kCameras = {
      {{"dvs128", {128, 128}},
       {"tmpdiff128", {128, 128}},
       {"davis128", {128, 128}},
       {"davis208", {208, 192}},
       {"davis240", {240, 180}},
       {"sbret", {240, 180}},
       {"davis346", {346, 260}},
       {"davis640", {640, 480}},
       {"dvxplorer lite", {320, 240}},
       {"dvxplorer_lite", {320, 240}},
       {"dvxplorer", {640, 480}}}};
  const std::string name = lower_case(line);
  for (const auto& [camera, sensor] : kCameras) {
    if (name.find(camera) != std::string::npos) return sensor;
  }
  return {};
}

std::string_view line_after(std::string_view header, std::string_view key) {
  const size_t found = header.find(key);
  if (found == std::string_view::npos) return {};
  header.remove_prefix(found + key.size());
  return trim(header.substr(0, header.find('\n')));
}

constexpr size_t kMaxPacket = size_t{256} << 20;

// The number that the option `stream` gives.
std::optional<int32_t> stream_number(const EventHints& hints) {
  if (hints.stream.empty()) return std::nullopt;
  const double number = parse_number(hints.stream).value_or(-1);
  if (number < 0 || number > INT32_MAX || number != static_cast<int32_t>(number)) {
    throw FileError("streams in AEDAT have numbers, but the option 'stream' is '", hints.stream,
                    "'");
  }
  return static_cast<int32_t>(number);
}

void warn_of_other_streams() {
  warn_once(
      "an AEDAT file has events from several cameras, and only the first one's are read; to "
      "choose, "
      "set the option 'stream' to a camera's number");
}

// Big-endian pairs of an address, whose layout depends on the camera, and a time of 32 bits.
template <class Address>
class JaerDecoder : public EventDecoder {
 public:
  JaerDecoder(const Bytes& file, const EventHints& hints) : in_(file) {
    const auto header = take_header(in_, "#", "#End Of ASCII Header");
    const auto chip = line_after(header, "AEChip:");
    format = sizeof(Address) == 2 ? "AEDAT 1.0" : "AEDAT 2.0";
    tick_ = std::max<int64_t>(1, size_after(header, "Timestamps tick is"));
    forced_ = !hints.encoding.empty();
    davis_ = forced_ ? hints.encoding == "davis" : is_davis(chip);
    if (forced_ && !davis_ && hints.encoding != "dvs128") {
      throw FileError("this is AEDAT, but the option 'encoding' is ", hints.encoding);
    }
    if (!forced_) sensor = named_sensor(chip);
    if (davis_ && sizeof(Address) == 2) {
      throw FileError("the addresses of AEDAT 1.0 are too short for a DAVIS; if it is a DVS128, ",
                      "set the option 'encoding' to dvs128");
    }
  }

  bool decode() override {
    const auto records = take_records(in_, kRecord);
    for (size_t i = 0; i < records.size(); i += kRecord) {
      const uint32_t address = address_at(&records[i]);
      if (!davis_ && !forced_ && is_wide(address)) {
        throw FileError("the address ", address, " is too large for a DVS128; set the option ",
                        "'encoding' to davis or dvs128");
      }
      if (address & (kNoEvent | (davis_ ? kTrigger : kSync))) continue;
      const auto stamp = load_le<uint32_t>(&records[i + sizeof(Address)]);
      const int64_t t = clock_(__builtin_bswap32(stamp)) * tick_;
      if (davis_) {
        events.add(t, address >> 12 & 0x3FF, address >> 22, address >> 11 & 1);
      } else {
        events.add(t, address >> 1 & 0x7F, address >> 8 & 0x7F, address & 1);
      }
    }
    return !records.empty();
  }

 private:
  static constexpr size_t kRecord = sizeof(Address) + 4;
  // Frames, IMU samples and jAER's own marks; a DAVIS's trigger input; a DVS128's.
  static constexpr uint32_t kNoEvent = 1U << 31, kTrigger = 1U << 10, kSync = 1U << 15;

  static uint32_t address_at(const char* record) {
    return __builtin_bswap32(load_le<uint32_t>(record)) >> (32 - 8 * sizeof(Address));
  }
  static bool is_wide(uint32_t address) { return address < kNoEvent && address >> 16 != 0; }

  // Without a name, the first addresses tell: only a DAVIS has bits above the lowest 16.
  bool is_davis(std::string_view chip) const {
    if (chip.empty()) {
      const auto first = in_.rest().substr(0, kRecord << 20);
      for (size_t i = 0; i + kRecord <= first.size(); i += kRecord) {
        if (is_wide(address_at(&first[i]))) return true;
      }
      return false;
    }
    const std::string name = lower_case(chip);
    const auto has = [&](const char* part) { return name.find(part) != std::string::npos; };
    if (!has("stereo") && !has("multi")) {
      if (has("davis") || has("sbret")) return true;
      if (named_sensor(chip).width == 128) return false;
    }
    throw FileError(format, " from '", chip, "'; only single DVS128 and DAVIS cameras are ",
                    "supported. If its addresses are like theirs, set the option 'encoding' to ",
                    "dvs128 or davis");
  }

  ByteReader in_;
  int64_t tick_;  // µs
  bool davis_, forced_;
  Unwrapped<32> clock_;
};

// Packets of one kind of event from one camera each, behind a header of 28 bytes.
class Aedat3Decoder : public EventDecoder {
 public:
  Aedat3Decoder(const Bytes& file, const EventHints& hints)
      : in_(file), source_(stream_number(hints)), chosen_(source_.has_value()) {
    const auto header = take_header(in_, "#", "#!END-HEADER");
    format = concat("AEDAT ", file.view().substr(9, 3));
    if (format != "AEDAT 3.0" && !trim(header).ends_with("#!END-HEADER")) {
      throw FileError("the header is cut off");
    }
    const auto encoding = line_after(header, "#Format:");
    if (!encoding.empty() && encoding != "RAW") {
      throw FileError("unknown compression '", encoding, "'; AEDAT 3.1 must have the format RAW");
    }
    // A file that was made from another names the camera as an earlier source.
    for (const char* key : {"#Source ", "#-Source "}) {
      const std::string line = chosen_ ? concat(key, *source_, ":") : key;
      if (sensor.width == 0) sensor = named_sensor(line_after(header, line));
    }
  }

  bool decode() override {
    if (in_.done() && chosen_ && !found_)
      throw FileError("there are no events in stream ", *source_);
    if (in_.done()) return false;
    if (in_.remaining() < 28) {
      truncation = "inside the header of a packet";
      return false;
    }
    const char* header = in_.text(28).data();
    const uint64_t size = load_le<uint32_t>(header + 4), capacity = load_le<uint32_t>(header + 16);
    const uint64_t count = load_le<uint32_t>(header + 20);
    if (size * capacity > in_.remaining()) truncation = "inside a packet";
    const auto records = in_.text(std::min<uint64_t>(size * capacity, in_.remaining()));
    constexpr uint16_t kPolarity = 1;
    if (load_le<uint16_t>(header) == (kPolarity | 0x8000)) {
      throw FileError("unknown compression in a packet; AEDAT 3.1 must have the format RAW");
    }
    if (load_le<uint16_t>(header) != kPolarity || !wanted(load_le<int16_t>(header + 2)))
      return true;
    if (size != 8) throw FileError("damaged: a polarity event has 8 bytes, not ", size);
    if (records.size() > kMaxPacket) throw FileError("a packet is past the limit of 256 MB");
    const int64_t base = int64_t{load_le<uint32_t>(header + 12)} << 31;
    if (base > kMaxTime) throw FileError("damaged: a packet has the time ", base);
    events.reset(records.size() / 8);
    for (size_t i = 0; i < std::min<uint64_t>(count, records.size() / 8); ++i) {
      const auto data = load_le<uint32_t>(&records[8 * i]);
      if ((data & 1) == 0) continue;  // marked invalid
      events.add(base + load_le<uint32_t>(&records[8 * i + 4]), data >> 17, data >> 2 & 0x7FFF,
                 data >> 1 & 1);
    }
    return true;
  }

 private:
  bool wanted(int32_t source) {
    if (!source_) source_ = source;
    if (source != source_ && !chosen_) warn_of_other_streams();
    found_ |= source == source_;
    return source == source_;
  }

  ByteReader in_;
  std::optional<int32_t> source_;
  bool chosen_, found_ = false;
};

// The root table of a FlatBuffer, with every access checked.
class FlatTable {
 public:
  explicit FlatTable(Bytes buffer) : buffer_(std::move(buffer)), table_(at<uint32_t>(0)) {}

  template <class T>
  T scalar(size_t field, T otherwise) const {
    const uint64_t place = find(field);
    return place ? at<T>(place) : otherwise;
  }

  // A string, or a vector of elements of `size` bytes.
  std::string_view vector(size_t field, size_t size) const {
    uint64_t place = find(field);
    if (place == 0) return {};
    place += at<uint32_t>(place);
    return buffer_.slice(place + 4, size * at<uint32_t>(place)).view();
  }

 private:
  template <class T>
  T at(uint64_t place) const {
    return ByteReader(buffer_.slice(place, sizeof(T))).le<T>();
  }

  uint64_t find(size_t field) const {
    const uint64_t fields = table_ - static_cast<uint64_t>(int64_t{at<int32_t>(table_)});
    const size_t slot = 4 + 2 * field;
    const uint16_t offset = slot < at<uint16_t>(fields) ? at<uint16_t>(fields + slot) : 0;
    return offset ? table_ + offset : 0;
  }

  Bytes buffer_;
  uint64_t table_;
};

// The streams of events that the XML in a header describes, by their numbers.
std::map<int32_t, Sensor> event_streams(std::string_view xml) {
  constexpr std::string_view kNode = "<node name=\"";
  std::map<int32_t, Sensor> streams;
  // From the last, so that what follows a stream's number is its own description.
  for (size_t at = xml.rfind(kNode); at != xml.npos; at = xml.substr(0, at).rfind(kNode)) {
    const std::string_view node = xml.substr(at + kNode.size());
    int32_t number = 0;
    if (std::from_chars(node.begin(), node.end(), number).ec != std::errc()) continue;
    if (node.find(">EVTS<") != node.npos) {
      streams[number] = {size_after(node, R"("sizeX" type="int">)"),
                         size_after(node, R"("sizeY" type="int">)")};
    }
    xml = xml.substr(0, at);
  }
  return streams;
}

// Compressed FlatBuffers from several streams, of which one that has events is read.
class Aedat4Decoder : public EventDecoder {
 public:
  Aedat4Decoder(const Bytes& file, const EventHints& hints)
      : in_(file), stream_(stream_number(hints)) {
    in_.line();
    const FlatTable header(in_.take(in_.le<uint32_t>()));
    compression_ = header.scalar<uint32_t>(0, 0);
    if (compression_ > 4) {
      throw FileError("unknown compression ", compression_, "; expected none, LZ4 or zstd");
    }
    index_ = header.scalar<int64_t>(1, -1);
    format = "AEDAT 4.0";
    const auto streams = event_streams(header.vector(2, 1));
    if (stream_ && !streams.contains(*stream_)) {
      throw FileError("there are no events in stream ", *stream_);
    }
    if (streams.empty()) return;
    if (!stream_ && streams.size() > 1) warn_of_other_streams();
    stream_ = stream_.value_or(streams.begin()->first);
    sensor = streams.at(*stream_);
  }

  bool decode() override {
    if (index_ < 0 ? in_.done() : std::cmp_greater_equal(in_.position(), index_)) return false;
    if (in_.remaining() < 8 || load_le<uint32_t>(&in_.rest()[4]) > in_.remaining() - 8) {
      truncation = "inside a packet";
      return false;
    }
    const auto stream = in_.le<int32_t>();
    const Bytes packed = in_.take(in_.le<uint32_t>());
    if (stream_ && stream != stream_) return true;
    ByteReader packet(unpack(packed));
    const Bytes buffer = packet.take(packet.le<uint32_t>());
    if (buffer.slice(4, 4).view() != "EVTS") return true;
    stream_ = stream;
    const auto records = FlatTable(buffer).vector(0, 16);
    events.reset(records.size() / 16);
    for (size_t i = 0; i < records.size(); i += 16) {
      const auto t = load_le<int64_t>(&records[i]);
      if (t < -kMaxTime || t > kMaxTime) throw FileError("damaged: an event has the time ", t);
      events.add(t, load_le<uint16_t>(&records[i + 8]), load_le<uint16_t>(&records[i + 10]),
                 records[i + 12] != 0);
    }
    return true;
  }

 private:
  Bytes unpack(const Bytes& packed) const {
    const auto decompress = compression_ <= 2 ? decompress_lz4 : decompress_zstd;
    Bytes packet = compression_ == 0 ? packed : decompress(packed, kMaxPacket);
    if (packet.size() > kMaxPacket) throw FileError("a packet expands past the limit of 256 MB");
    return packet;
  }

  ByteReader in_;
  uint32_t compression_;
  int64_t index_;  // where the packets end; negative in a recording that was never closed
  std::optional<int32_t> stream_;
};

}  // namespace

std::unique_ptr<EventDecoder> open_aedat(const Bytes& file, const EventHints& hints) {
  const auto start = file.view().substr(0, 12);
  if (!start.starts_with("#!AER-DAT")) {
    if (hints.encoding == "dvs128") return std::make_unique<JaerDecoder<uint16_t>>(file, hints);
    throw FileError("the file does not start with #!AER-DAT; if it is AEDAT 1.0 without a header, ",
                    "set the option 'encoding' to dvs128");
  }
  const auto version = start.substr(9);
  if (version == "1.0") return std::make_unique<JaerDecoder<uint16_t>>(file, hints);
  if (version == "2.0") return std::make_unique<JaerDecoder<uint32_t>>(file, hints);
  if (version == "3.0" || version == "3.1") return std::make_unique<Aedat3Decoder>(file, hints);
  if (version == "4.0") return std::make_unique<Aedat4Decoder>(file, hints);
  throw FileError("expected AEDAT 1.0, 2.0, 3.0, 3.1 or 4.0, but this is version ", version);
}

}  // namespace snn
