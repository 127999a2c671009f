// Prophesee's DAT, EVT 2.0 and EVT 3.0.

#include "events/formats/event_decoder.h"
#include "files/text.h"

namespace snn {
namespace {

// A type and a size byte, then pairs of time and address.
class DatDecoder : public EventDecoder {
 public:
  explicit DatDecoder(ByteReader in) : in_(std::move(in)) {
    constexpr int kEvent2d = 0x00, kChangeDetection = 0x0C;
    format = "DAT";
    const int type = in_.le<uint8_t>(), size = in_.le<uint8_t>();
    if ((type != kEvent2d && type != kChangeDetection) || size != 8) {
      throw FileError("expected camera events of 8 bytes, found type ", type, " of ", size);
    }
  }

  bool decode() override {
    const auto records = take_records(in_, 8);
    for (size_t i = 0; i < records.size(); i += 8) {
      const auto address = load_le<uint32_t>(&records[i + 4]);
      events.add(clock_(load_le<uint32_t>(&records[i])), address & 0x3FFF, address >> 14 & 0x3FFF,
                 address >> 28 != 0);
    }
    return !records.empty();
  }

 private:
  ByteReader in_;
  Unwrapped<32> clock_;
};

// 32-bit words, typed by their top four bits.
class Evt2Decoder : public EventDecoder {
 public:
  explicit Evt2Decoder(ByteReader in) : in_(std::move(in)) { format = "EVT 2.0"; }

  bool decode() override {
    constexpr uint32_t kOn = 1, kTimeHigh = 8;
    const auto words = take_records(in_, 4);
    for (size_t i = 0; i < words.size(); i += 4) {
      const auto word = load_le<uint32_t>(&words[i]);
      if (const uint32_t type = word >> 28; type <= kOn) {
        events.add(high_ + (word >> 22 & 0x3F), word >> 11 & 0x7FF, word & 0x7FF, type);
      } else if (type == kTimeHigh) {
        high_ = clock_(word & 0xFFFFFFF) << 6;
      }
    }
    return !words.empty();
  }

 private:
  ByteReader in_;
  Unwrapped<28> clock_;
  int64_t high_ = 0;
};

// 16-bit words that each change one part of a state, or emit events from it.
class Evt3Decoder : public EventDecoder {
 public:
  explicit Evt3Decoder(ByteReader in) : in_(std::move(in)) { format = "EVT 3.0"; }

  bool decode() override {
    enum : uint8_t { kY = 0, kSingle = 2, kBaseX, kMask12, kMask8, kTimeLow, kTimeHigh = 8 };
    const auto words = take_records(in_, 2, 12);
    for (size_t i = 0; i < words.size(); i += 2) {
      const uint32_t word = load_le<uint16_t>(&words[i]), bits = word & 0xFFF;
      switch (word >> 12) {
        case kY:
          y_ = bits & 0x7FF;
          break;
        case kSingle:
          events.add(high_ + low_, bits & 0x7FF, y_, bits >> 11);
          break;
        case kBaseX:
          x_ = bits & 0x7FF;
          polarity_ = bits >> 11;
          break;
        case kMask12:
          emit(bits, 12);
          break;
        case kMask8:
          emit(bits & 0xFF, 8);
          break;
        case kTimeLow:
          low_ = bits;
          break;
        case kTimeHigh:
          if (const int64_t high = clock_(bits) << 12; high != high_) {
            high_ = high;
            low_ = 0;
          }
          break;
        default:  // triggers and monitoring
          break;
      }
    }
    return !words.empty();
  }

 private:
  void emit(uint32_t mask, uint32_t width) {
    if (x_ > 0x7FF) throw FileError("damaged: a row of events runs past column 2047");
    for (; mask != 0; mask &= mask - 1) {
      events.add(high_ + low_, x_ + std::countr_zero(mask), y_, polarity_);
    }
    x_ += width;
  }

  ByteReader in_;
  Unwrapped<12> clock_;
  int64_t high_ = 0, low_ = 0;
  uint32_t x_ = 0, y_ = 0, polarity_ = 0;
};

// Newer files state the size. Older ones name the plug-in of their camera.
Sensor prophesee_sensor(const std::string& header) {
  if (const int64_t width = size_after(header, "% geometry ")) {
    return {width, size_after(header, concat("% geometry ", width, "x"))};
  }
  if (const int64_t width = size_after(header, "% width")) {
    return {width, size_after(header, "% height")};
  }
  if (const int64_t width = size_after(header, "width=")) {
    return {width, size_after(header, "height=")};
  }
  if (header.find("plugin_gen3") != std::string::npos) return {640, 480};
  if (header.find("plugin_gen4") != std::string::npos) return {1280, 720};
  return {};
}

}  // namespace

std::unique_ptr<EventDecoder> open_prophesee(const Bytes& file, bool raw) {
  ByteReader in(file);
  const std::string header = lower_case(take_header(in, "% ", "% end"));
  const auto says = [&](const char* text) { return header.find(text) != std::string::npos; };
  std::unique_ptr<EventDecoder> decoder;
  if (header.empty()) throw FileError("expected a Prophesee header, whose lines start with '% '");
  if (!raw) {
    decoder = std::make_unique<DatDecoder>(in);
  } else if (says("% evt 3.0") || says("% format evt3")) {
    decoder = std::make_unique<Evt3Decoder>(in);
  } else if ((says("% evt 2.0") || says("% format evt2")) && !says("% format evt21")) {
    decoder = std::make_unique<Evt2Decoder>(in);
  } else {
    throw FileError("the header names neither EVT 2.0 nor EVT 3.0, the supported encodings");
  }
  decoder->sensor = prophesee_sensor(header);
  return decoder;
}

}  // namespace snn
