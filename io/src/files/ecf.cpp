#include "files/ecf.h"

#include "files/byte_reader.h"

namespace snn {
namespace {

struct EcfEvent {
  uint16_t x, y, polarity, spare;
  uint64_t t;
};

// A chunk holds all its times, and then the other fields, each packed in a way that suits the data.
class EcfReader {
 public:
  explicit EcfReader(const Bytes& chunk) : in_(chunk) {}

  std::vector<EcfEvent> read() && {
    constexpr uint32_t kMaxEvents = 65535, kPackedAddresses = 2, kPackedColumns = 1;
    const auto header = in_.le<uint32_t>();
    if (header >> 2 > kMaxEvents) throw FileError("damaged ECF data: too many events in a chunk");
    events_.resize(header >> 2);
    read_times();
    if (header & kPackedAddresses) {
      read_packed<uint32_t>();
      return std::move(events_);
    }
    read_runs<uint16_t>(&EcfEvent::y, 5);
    if (header & kPackedColumns) {
      read_packed<uint16_t>();
    } else {
      read_masked_columns();
      read_runs<uint8_t>(&EcfEvent::polarity, 7);
    }
    return std::move(events_);
  }

 private:
  // Gives a value to a run of events from `next`, and returns its end. The run's length is in the
  // low `bits` of `word`, or follows in 16 bits if those are all ones.
  template <class T>
  size_t fill_run(size_t next, T EcfEvent::*field, T value, uint32_t word, int bits) {
    const uint32_t ones = (1U << bits) - 1;
    const size_t end = next + ((word & ones) == ones ? in_.le<uint16_t>() : word & ones);
    if (end > events_.size()) throw FileError("damaged ECF data: a run is longer than its chunk");
    for (; next < end; ++next) events_[next].*field = value;
    return end;
  }

  // After the first time, a byte has a step above the length of a run. The step 15 instead marks
  // the next hexadecimal digit of a long step, lowest first.
  void read_times() {
    auto t = in_.le<uint64_t>();
    for (size_t next = 0, shift = 0; next < events_.size();) {
      const uint64_t byte = in_.le<uint8_t>();
      if (byte >> 4 == 15) {
        if (shift == 64) throw FileError("damaged ECF data: a step in time has over 64 bits");
        t += (byte & 15) << shift;
        shift += 4;
      } else {
        t += byte >> 4;
        shift = 0;
        next = fill_run(next, &EcfEvent::t, t, byte, 4);
      }
    }
  }

  // A word has a value above the length of its run.
  template <class Word>
  void read_runs(uint16_t EcfEvent::*field, int bits) {
    for (size_t next = 0; next < events_.size();) {
      const auto word = in_.le<Word>();
      next = fill_run(next, field, static_cast<uint16_t>(word >> bits), word, bits);
    }
  }

  // A word has a column, above five bits that tell from the top which of the next five follow it.
  void read_masked_columns() {
    for (size_t next = 0; next < events_.size();) {
      const uint32_t word = in_.le<uint16_t>(), present = 32 | (word & 31);
      for (uint32_t k = 0; k < 6 && next < events_.size(); ++k) {
        if (present & 32 >> k) events_[next++].x = (word >> 5) + k;
      }
    }
  }

  // Three words hold four addresses: 11 bits of y if there is room, 11 of x, and the polarity. The
  // top of each word has the top of one address, and the rest has the bottom of the next.
  template <class Word>
  void read_packed() {
    constexpr int kQuarter = 2 * sizeof(Word);
    for (size_t first = 0; first < events_.size(); first += 4) {
      const auto words = in_.le<std::array<Word, 3>>();
      for (size_t k = 0; k < 4 && first + k < events_.size(); ++k) {
        const size_t low_bits = k * kQuarter;
        uint32_t address = k > 0 ? words[k - 1] & ((1U << low_bits) - 1) : 0;
        if (k < 3) address |= words[k] >> (low_bits + kQuarter) << low_bits;
        EcfEvent& event = events_[first + k];
        if (sizeof(Word) == 4) event.y = address >> 12 & 0x7FF;
        event.x = address >> 1 & 0x7FF;
        event.polarity = address & 1;
      }
    }
  }

  ByteReader in_;
  std::vector<EcfEvent> events_;
};

}  // namespace

std::string decompress_ecf(const Bytes& chunk) {
  const auto events = EcfReader(chunk).read();
  const auto* bytes = reinterpret_cast<const char*>(events.data());
  return {bytes, bytes + events.size() * sizeof(EcfEvent)};
}

}  // namespace snn
