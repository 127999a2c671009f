// The ATIS recordings of N-MNIST and N-Caltech101, which have no header.

#include "events/formats/event_decoder.h"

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

}  // namespace

std::unique_ptr<EventDecoder> open_nmnist(const Bytes& file) {
  return std::make_unique<NmnistDecoder>(file);
}

}  // namespace snn
