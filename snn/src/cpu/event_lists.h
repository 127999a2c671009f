#pragma once

#include <algorithm>
#include <bit>

#include "snn/core/cpu.h"
#include "snn/core/events.h"

namespace snn::cpu {

/// Lists the non-zero entries of `rows` rows of `width`. With `channels` above 1 each row is an
/// image with its channels first, and is listed with them last. Returns whether all were 1.
bool find_events(const float* data, int64_t rows, int64_t width, int64_t channels, Events& out);
bool find_events(const uint8_t* data, int64_t rows, int64_t width, int64_t channels, Events& out);
bool find_events(const RowReader& data, int64_t rows, int64_t width, Events& out);

/// The pixel of an entry in an image whose channels are last. It multiplies instead of dividing,
/// which is exact for entries below 2^31 (Granlund and Montgomery, 1994).
class PlaceOf {
 public:
  explicit PlaceOf(int64_t channels)
      : shift_(31 + std::bit_width(static_cast<uint64_t>(channels - 1))),
        factor_(static_cast<uint32_t>(((int64_t{1} << shift_) + channels - 1) / channels)) {}
  int32_t operator()(int64_t entry) const {
    return static_cast<int32_t>(uint64_t{static_cast<uint32_t>(entry)} * factor_ >> shift_);
  }

 private:
  uint64_t shift_;
  uint32_t factor_;
};

/// out[c * out_stride + r] = in[r * in_stride + c], on this thread.
void transpose(const float* in, int64_t in_stride, int64_t rows, int64_t columns, float* out,
               int64_t out_stride);

/// Copies images whose channels are first. With their places as `channels`, it does the reverse.
void put_channels_last(const float* images, int64_t rows, int64_t width, int64_t channels,
                       float* out);

/// Writes whole rows from their events.
void fill_row(Events::Row events, int64_t width, float* out);
void fill_rows(const Events& events, int64_t rows, int64_t width, float* out);

/// Copies one row to the end of another, adding `offset` to its columns.
void append_row(Events::Row from, int32_t offset, Events& to, int64_t row);

/// Multiplies row r of `from` by row `r % factor_rows` of `factors`, and lists what is not zero.
void multiply_events(const Events& from, int64_t rows, const float* factors, int64_t factor_rows,
                     int64_t width, Events& to);

/// Calls `work(first, size)` on parts of an array that takes about one load and store per value.
/// That is bound by memory, so only what outgrows a core's cache is worth sharing.
template <class Work>
void for_spans(int64_t count, const Work& work) {
  constexpr int64_t kSpan = 4096;
  if (count < 16 * kSpan) return work(0, count);
  share_work((count + kSpan - 1) / kSpan, 8, [&](int64_t begin, int64_t end) {
    work(begin * kSpan, std::min(count, end * kSpan) - begin * kSpan);
  });
}

inline void fill(float* data, int64_t count, float value) {
  for_spans(count, [=](int64_t at, int64_t size) { std::fill_n(data + at, size, value); });
}

/// out = a + b, where out may be a.
void add_rows(const float* a, const float* b, int64_t count, float* out);
/// to += from, on this thread. The second also sets `from` to zero.
void add_range(const float* from, int64_t count, float* to);
void move_onto(float* from, int64_t count, float* to);

}  // namespace snn::cpu
