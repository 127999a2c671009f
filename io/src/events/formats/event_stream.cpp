// Event Stream 2, the format of the Sepia library and of faery.

#include "events/formats/event_decoder.h"

namespace snn {
namespace {

// An event is a byte with flags and the time since the last, and then x and y. Bytes whose time is
// all ones stand alone: they add to the time, or are padding.
class EventStreamDecoder : public EventDecoder {
 public:
  explicit EventStreamDecoder(const Bytes& file) : in_(file) {
    constexpr int kDvs = 1, kAtis = 2;
    format = "Event Stream";
    if (!in_.rest().starts_with(format)) throw FileError("it does not start with 'Event Stream'");
    in_.skip(format.size());
    const int version = in_.le<uint8_t>();
    if (version != 2) throw FileError("expected Event Stream 2, but this is version ", version);
    in_.skip(2);
    const int type = in_.le<uint8_t>();
    if (type != kDvs && type != kAtis) {
      throw FileError("expected the events of a DVS or ATIS (type 1 or 2), found type ", type);
    }
    flag_bits_ = type == kAtis ? 2 : 1;
    sensor.width = in_.le<uint16_t>();
    sensor.height = height_ = in_.le<uint16_t>();
  }

  bool decode() override {
    const uint32_t longest = 0xFF >> flag_bits_;
    events.reset(kChunk);
    for (size_t n = 0; n < kChunk && !in_.done(); ++n) {
      const uint32_t byte = in_.le<uint8_t>(), flags = byte & ((1 << flag_bits_) - 1);
      if (byte >> flag_bits_ == longest) {
        t_ += longest * flags;
      } else if (in_.remaining() < 4) {
        truncation = concat("in mid-event: it ends after ", in_.remaining() + 1, " of 5 bytes");
        in_.skip(in_.remaining());
      } else {
        t_ += byte >> flag_bits_;
        const uint32_t x = in_.le<uint16_t>(), y = in_.le<uint16_t>();
        if (y >= height_) throw FileError("damaged: row ", y, " is outside the sensor");
        // An ATIS also measures brightness, which the lowest flag marks. Rows count from below.
        const bool brightness = flag_bits_ == 2 && (flags & 1) != 0;
        if (!brightness) events.add(t_, x, height_ - 1 - y, flags >> (flag_bits_ - 1));
      }
    }
    return !events.view().empty() || !in_.done();
  }

 private:
  ByteReader in_;
  uint32_t flag_bits_, height_;
  int64_t t_ = 0;
};

}  // namespace

std::unique_ptr<EventDecoder> open_event_stream(const Bytes& file) {
  return std::make_unique<EventStreamDecoder>(file);
}

}  // namespace snn
