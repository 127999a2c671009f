#pragma once

#include "events/formats/event_formats.h"
#include "files/byte_reader.h"
#include "snn/io/recording.h"

namespace snn {

/// A buffer whose `add` does not check the capacity, which would cost as much as decoding.
class EventBuffer {
 public:
  /// Empties it, and makes room for `count` events.
  void reset(size_t count) {
    if (count > room_) data_ = std::make_unique_for_overwrite<Event[]>(room_ = count);
    end_ = data_.get();
  }
  void add(int64_t t, uint32_t x, uint32_t y, uint32_t polarity) {
    *end_++ = {t, static_cast<uint16_t>(x), static_cast<uint16_t>(y),
               static_cast<uint8_t>(polarity)};
  }
  std::span<const Event> view() const { return {data_.get(), end_}; }

 private:
  std::unique_ptr<Event[]> data_;
  Event* end_ = nullptr;
  size_t room_ = 0;
};

/// One format behind `EventReader`. Errors do not name the file.
class EventDecoder {
 public:
  /// Events per call, roughly: few enough to stay in the cache.
  static constexpr size_t kChunk = 4096;
  /// The largest time, which leaves room for differences and sums.
  static constexpr int64_t kMaxTime = int64_t{1} << 60;

  std::string format;
  Sensor sensor;
  /// Where the file was cut off, once that is known.
  std::string truncation;
  EventBuffer events;

  virtual ~EventDecoder() = default;
  /// Fills `events`, which are empty, with the next ones, if any. Returns false at the end.
  virtual bool decode() = 0;

 protected:
  /// Up to `kChunk` whole records of `size` bytes, with room made for their events.
  std::string_view take_records(ByteReader& in, size_t size, size_t events_each = 1) {
    const size_t count = std::min(in.remaining() / size, kChunk);
    if (count == 0 && !in.done()) {
      truncation = concat("in mid-event: it ends after ", in.remaining(), " of ", size, " bytes");
    }
    events.reset(count * events_each);
    return in.text(count * size);
  }
};

/// Unwraps a timestamp of `kBits` bits. A step back by over half its range is a wrap.
template <int kBits>
class Unwrapped {
 public:
  /// The time of a clock, which only goes forward.
  int64_t tick(int64_t stamp) {
    if (std::exchange(last_, stamp) - stamp > kRange / 2) base_ += kRange;
    return base_ + stamp;
  }

  /// The time of an event, which may be a late one from before the last wrap.
  int64_t operator()(int64_t stamp) {
    if (stamp - last_ > kRange / 2 && base_ > 0) base_ -= kRange;
    return tick(stamp);
  }

 private:
  static constexpr int64_t kRange = int64_t{1} << kBits;
  int64_t last_ = 0, base_ = 0;
};

/// Takes the lines of text that start with `prefix`, up to and including any that is `last`.
std::string_view take_header(ByteReader& in, std::string_view prefix, std::string_view last);

/// The first number after `key` in `text`, if it can be the size of a sensor; otherwise 0.
int64_t size_after(std::string_view text, std::string_view key);

void sort_by_time(std::vector<Event>& events);

std::unique_ptr<EventDecoder> open_nmnist(const Bytes& file);
std::unique_ptr<EventDecoder> open_aedat(const Bytes& file, const EventHints& hints);
std::unique_ptr<EventDecoder> open_prophesee(const Bytes& file, const EventHints& hints);
std::unique_ptr<EventDecoder> open_event_stream(const Bytes& file);
std::unique_ptr<EventDecoder> open_event_csv(const Bytes& file, const EventHints& hints);
std::unique_ptr<EventDecoder> open_event_array(const Bytes& file, const EventHints& hints);
std::unique_ptr<EventDecoder> open_event_hdf5(const std::filesystem::path& file,
                                              const EventHints& hints);

/// Whether text starts as a table of events does. With `titled`, other lines may come before a
/// table without names.
bool is_event_csv(const Bytes& file, bool titled);

}  // namespace snn
