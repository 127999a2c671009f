// Prophesee's DAT, and its raw encodings EVT 2.0, 2.1 and 3.0.

#include <optional>

#include "events/formats/prophesee_header.h"

namespace snn {
namespace {

// A type and a size byte, unless there is no header, and then pairs of time and address.
class DatDecoder : public EventDecoder {
 public:
  DatDecoder(ByteReader in, const PropheseeHeader& header)
      : in_(std::move(in)), start_(header.start) {
    constexpr int kEvent2d = 0x00, kChangeDetection = 0x0C;
    format = "DAT";
    if (header.encoding == "dat1") x_bits_ = 9, y_bits_ = 8;
    if (in_.position() == 0) return;
    const int type = in_.le<uint8_t>(), size = in_.le<uint8_t>();
    if ((type != kEvent2d && type != kChangeDetection) || size != 8) {
      throw FileError("expected camera events of 8 bytes, found type ", type, " of ", size);
    }
  }

  bool decode() override {
    const auto records = take_records(in_, 8);
    for (size_t i = 0; i < records.size(); i += 8) {
      const auto address = load_le<uint32_t>(&records[i + 4]);
      events.add(start_ + clock_(load_le<uint32_t>(&records[i])), address & ((1 << x_bits_) - 1),
                 address >> x_bits_ & ((1 << y_bits_) - 1),
                 (address >> (x_bits_ + y_bits_) & 0xF) != 0);
    }
    return !records.empty();
  }

 private:
  ByteReader in_;
  int64_t start_;
  int x_bits_ = 14, y_bits_ = 14;
  Unwrapped<32> clock_;
};

// Words that are typed by their top four bits. An event has only the low bits of its time, so those
// before the first word with the high bits have no time, and are dropped.
template <class Word>
class RawDecoder : public EventDecoder {
 protected:
  static constexpr uint32_t kTimeHigh = 8;

  RawDecoder(ByteReader in, const PropheseeHeader& header)
      : in_(std::move(in)), swapped_(header.encoding == "evt21_legacy"), start_(header.start) {
    const size_t size = in_.remaining();
    while (in_.remaining() >= sizeof(Word) &&
           word_at(in_.rest().data()) >> (8 * sizeof(Word) - 4) != kTimeHigh) {
      in_.skip(sizeof(Word));
    }
    if (size >= sizeof(Word) && in_.remaining() < sizeof(Word)) {
      throw FileError("no word gives the time, so this is damaged or not ", header.encoding,
                      "; the option 'encoding' can name another");
    }
  }

  Word word_at(const char* bytes) const {
    const auto word = load_le<Word>(bytes);
    return sizeof(Word) == 8 && swapped_ ? std::rotl(word, 32) : word;
  }

  ByteReader in_;
  bool swapped_;
  int64_t start_;
};

// EVT 2.0 has 32 bits for an event. EVT 2.1 adds a mask of 32 more: the columns from x that fired.
template <class Word>
class Evt2Decoder : public RawDecoder<Word> {
 public:
  Evt2Decoder(ByteReader in, const PropheseeHeader& header)
      : RawDecoder<Word>(std::move(in), header) {
    this->format = kMasked ? "EVT 2.1" : "EVT 2.0";
  }

  bool decode() override {
    constexpr uint32_t kOn = 1;
    const auto words = this->take_records(this->in_, sizeof(Word), kMasked ? 32 : 1);
    for (size_t i = 0; i < words.size(); i += sizeof(Word)) {
      const uint64_t word = this->word_at(&words[i]);
      const auto head = static_cast<uint32_t>(kMasked ? word >> 32 : word);
      if (const uint32_t type = head >> 28; type <= kOn) {
        for (auto mask = static_cast<uint32_t>(kMasked ? word : 1); mask != 0; mask &= mask - 1) {
          this->events.add(high_ + (head >> 22 & 0x3F),
                           (head >> 11 & 0x7FF) + std::countr_zero(mask), head & 0x7FF, type);
        }
      } else if (type == this->kTimeHigh) {
        high_ = this->start_ + (clock_.tick(head & 0xFFFFFFF) << 6);
      }
    }
    return !words.empty();
  }

 private:
  static constexpr bool kMasked = sizeof(Word) == 8;

  Unwrapped<28> clock_;
  int64_t high_ = 0;
};

// 16-bit words that each change one part of a state, or emit events from it.
class Evt3Decoder : public RawDecoder<uint16_t> {
 public:
  // Cameras may send rows that they do not have. Those from `rows` on are dropped.
  Evt3Decoder(ByteReader in, const PropheseeHeader& header, int64_t rows)
      : RawDecoder(in, header), rows_(rows), carries_(is_from_expelliarmus(in.rest())) {
    format = "EVT 3.0";
    if (carries_) in_ = std::move(in);
  }

  bool decode() override {
    const auto words = take_records(in_, 2, 12);
    for (size_t i = 0; i < words.size(); i += 2) {
      const uint32_t word = word_at(&words[i]), bits = word & 0xFFF;
      switch (word >> 12) {
        case kY:
          y_ = bits & 0x7FF;
          in_row_ = y_ < rows_;
          if (!in_row_)
            warn_once("an EVT 3.0 file has events below its sensor's last row, which are dropped");
          break;
        case kExposureY:  // measurements of brightness follow
          in_row_ = false;
          break;
        case kSingle:
          if (in_row_) events.add(high_ + low_, bits & 0x7FF, y_, bits >> 11);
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
          if (carries_ && bits < low_) high_ += 1 << 12;
          low_ = bits;
          break;
        case kTimeHigh:
          if (const int64_t high = start_ + (clock_.tick(bits) << 12); high != high_) {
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
  enum : uint8_t { kY, kExposureY, kSingle, kBaseX, kMask12, kMask8, kTimeLow };

  // That library writes a row, then the high bits of the time, and never those again: each step
  // back in the low bits carries into them.
  bool is_from_expelliarmus(std::string_view words) const {
    for (size_t i = 0; i + 2 <= words.size(); i += 2) {
      const uint32_t type = word_at(&words[i]) >> 12;
      if ((i == 0 && type != kY) || (i == 2) != (type == kTimeHigh)) return false;
    }
    return true;
  }

  void emit(uint32_t mask, uint32_t width) {
    if (!in_row_ || !x_) return;
    if (*x_ > 0x7FF) throw FileError("damaged: a row of events runs past column 2047");
    for (; mask != 0; mask &= mask - 1) {
      events.add(high_ + low_, *x_ + std::countr_zero(mask), y_, polarity_);
    }
    *x_ += width;
  }

  Unwrapped<12> clock_;
  int64_t rows_, high_ = 0, low_ = 0;
  std::optional<uint32_t> x_;
  uint32_t y_ = 0, polarity_ = 0;
  bool carries_, in_row_ = false;
};

}  // namespace

std::unique_ptr<EventDecoder> open_prophesee(const Bytes& file, const EventHints& hints) {
  ByteReader in(file);
  const PropheseeHeader header(in, hints);
  std::unique_ptr<EventDecoder> decoder;
  if (header.encoding.starts_with("dat")) {
    decoder = std::make_unique<DatDecoder>(in, header);
  } else if (header.encoding == "evt2") {
    decoder = std::make_unique<Evt2Decoder<uint32_t>>(in, header);
  } else if (header.encoding.starts_with("evt21")) {
    decoder = std::make_unique<Evt2Decoder<uint64_t>>(in, header);
  } else if (header.encoding == "evt3") {
    const int64_t rows = header.sensor.height > 0 ? header.sensor.height : INT64_MAX;
    decoder = std::make_unique<Evt3Decoder>(in, header, std::max(rows, hints.sensor.height));
  } else {
    throw FileError("this is a Prophesee file, but the option 'encoding' is ", header.encoding);
  }
  decoder->sensor = header.sensor;
  return decoder;
}

}  // namespace snn
