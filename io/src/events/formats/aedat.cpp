// iniVation's AEDAT 2.0, 3.1 and 4.0.

#include "events/formats/event_decoder.h"
#include "files/compression.h"
#include "files/text.h"

namespace snn {
namespace {

// The size of the camera that a header line names.
Sensor named_sensor(std::string_view line) {
  constexpr std::array<std::pair<std::string_view, Sensor>, 7> kCameras = {
      {{"dvs128", {128, 128}},
       {"tmpdiff128", {128, 128}},
       {"davis128", {128, 128}},
       {"davis240", {240, 180}},
       {"davis346", {346, 260}},
       {"davis640", {640, 480}},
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

// Big-endian pairs of address and time. The layout of the address depends on the camera.
class Aedat2Decoder : public EventDecoder {
 public:
  explicit Aedat2Decoder(const Bytes& file) : in_(file) {
    const auto chip = line_after(take_header(in_, "#", "#End Of ASCII Header"), "AEChip:");
    format = "AEDAT 2.0";
    sensor = named_sensor(chip);
    davis_ = lower_case(chip).find("davis") != std::string::npos;
    if (!chip.empty() && !davis_ && sensor.width != 128) {
      throw FileError("AEDAT 2.0 from '", chip, "'; only DVS128 and DAVIS cameras are supported");
    }
  }

  bool decode() override {
    constexpr uint32_t kFrameOrTrigger = 1U << 31 | 1U << 10, kSync = 1U << 15;
    const auto records = take_records(in_, 8);
    for (size_t i = 0; i < records.size(); i += 8) {
      const uint64_t record = __builtin_bswap64(load_le<uint64_t>(&records[i]));
      const auto address = static_cast<uint32_t>(record >> 32);
      if (address & (davis_ ? kFrameOrTrigger : kSync)) continue;
      const int64_t t = clock_(static_cast<uint32_t>(record));
      if (davis_) {
        events.add(t, address >> 12 & 0x3FF, address >> 22, address >> 11 & 1);
      } else {
        events.add(t, address >> 1 & 0x7F, address >> 8 & 0x7F, address & 1);
      }
    }
    return !records.empty();
  }

 private:
  ByteReader in_;
  bool davis_;
  Unwrapped<32> clock_;
};

// Packets of one kind of event each, behind a header of 28 bytes.
class Aedat3Decoder : public EventDecoder {
 public:
  explicit Aedat3Decoder(const Bytes& file) : in_(file) {
    const auto header = take_header(in_, "#", "#!END-HEADER");
    if (!trim(header).ends_with("#!END-HEADER")) throw FileError("the header is cut off");
    const auto encoding = line_after(header, "#Format:");
    if (!encoding.empty() && encoding != "RAW") {
      throw FileError("unknown compression '", encoding, "'; AEDAT 3.1 must have the format RAW");
    }
    format = "AEDAT 3.1";
    sensor = named_sensor(line_after(header, "#Source"));
  }

  bool decode() override {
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
    if (load_le<uint16_t>(header) != kPolarity) return true;
    if (size != 8) throw FileError("damaged: a polarity event has 8 bytes, not ", size);
    const int64_t base = int64_t{load_le<uint32_t>(header + 12) & 0x7FFFFFFF} << 31;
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
  ByteReader in_;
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

// Compressed FlatBuffers from several streams, of which the first that has events is read.
class Aedat4Decoder : public EventDecoder {
 public:
  explicit Aedat4Decoder(const Bytes& file) : in_(file) {
    in_.line();
    const FlatTable header(in_.take(in_.le<uint32_t>()));
    compression_ = header.scalar<uint32_t>(0, 0);
    if (compression_ > 4) {
      throw FileError("unknown compression ", compression_, "; expected none, LZ4 or zstd");
    }
    index_ = header.scalar<int64_t>(1, -1);
    auto streams = header.vector(2, 1);
    streams.remove_prefix(std::min(streams.find(">EVTS<"), streams.size()));
    format = "AEDAT 4.0";
    sensor = {size_after(streams, R"("sizeX" type="int">)"),
              size_after(streams, R"("sizeY" type="int">)")};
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
    constexpr size_t kMaxPacket = size_t{256} << 20;
    if (compression_ == 0) return packed;
    Bytes packet = (compression_ <= 2 ? decompress_lz4 : decompress_zstd)(packed, kMaxPacket);
    if (packet.size() > kMaxPacket) throw FileError("a packet expands past the limit of 256 MB");
    return packet;
  }

  ByteReader in_;
  uint32_t compression_;
  int64_t index_;  // where the packets end; negative in a recording that was never closed
  std::optional<int32_t> stream_;
};

}  // namespace

std::unique_ptr<EventDecoder> open_aedat(const Bytes& file) {
  const auto start = file.view().substr(0, 12);
  if (start == "#!AER-DAT2.0") return std::make_unique<Aedat2Decoder>(file);
  if (start == "#!AER-DAT3.1") return std::make_unique<Aedat3Decoder>(file);
  if (start == "#!AER-DAT4.0") return std::make_unique<Aedat4Decoder>(file);
  throw FileError("expected AEDAT 2.0, 3.1 or 4.0, but ",
                  start.starts_with("#!AER-DAT") ? concat("this is version ", start.substr(9))
                                                 : "the file does not start with #!AER-DAT");
}

}  // namespace snn
