#include "cpu/event_lists.h"

#include <algorithm>
#include <atomic>
#include <bit>

#include "cpu/scratch.h"
#include "snn/core/simd.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "cpu/event_lists.cpp"
#include <hwy/foreach_target.h>

#include "snn/core/vector-inl.h"

HWY_BEFORE_NAMESPACE();
namespace snn::cpu::HWY_NAMESPACE {

// Lists one row. Returns whether all its values were 1.
template <bool kValued>
HWY_INLINE bool scan_floats(const float* data, int32_t width, int32_t* index, float* value,
                            int32_t& total) {
  const Floats d;
  const hn::RebindToSigned<Floats> di;
  const Vector one = hn::Set(d, 1);
  int64_t count = 0;
  Vector other = hn::Zero(d);  // the bits in which any value differs from 1
  auto columns = hn::Iota(di, 0);
  const auto list = [&](Vector x) HWY_ATTR {
    const Mask found = hn::Not(hn::Eq(x, hn::Zero(d)));
    other = hn::Or(other, hn::IfThenElseZero(found, hn::Xor(x, one)));
    if (kValued) hn::StoreU(compress(x, found), d, value + count);
    hn::StoreU(compress(columns, found), di, index + count);
    count += static_cast<int64_t>(hn::CountTrue(d, found));
    columns = hn::Add(columns, hn::Set(di, kLanes));
  };
  int64_t n = 0;
  for (; n + kLanes <= width; n += kLanes) {
    __builtin_prefetch(data + n + 768);
    list(hn::LoadU(d, data + n));
  }
  if (n < width) list(load_some(data + n, width - n));
  total = static_cast<int32_t>(count);
  return hn::AllTrue(di, hn::Eq(hn::BitCast(di, other), hn::Zero(di)));
}

// `value` may be null.
bool scan_row(const float* data, int32_t width, int32_t* index, float* value, int32_t& total) {
  return value ? scan_floats<true>(data, width, index, value, total)
               : scan_floats<false>(data, width, index, value, total);
}

// The same for bytes.
bool scan_bytes(const uint8_t* data, int32_t width, int32_t* index, float* value, int32_t& total) {
  const hn::RebindToSigned<Floats> di;
  const hn::Rebind<uint8_t, Floats> bytes;
  int32_t count = 0, n = 0;
  auto all = hn::Zero(di), columns = hn::Iota(di, 0);
  for (; n + kLanes <= width; n += kLanes, columns = hn::Add(columns, hn::Set(di, kLanes))) {
    const auto x = hn::PromoteTo(di, hn::LoadU(bytes, data + n));
    const auto found = hn::Gt(x, hn::Zero(di));
    all = hn::Or(all, x);
    hn::StoreU(compress(columns, found), di, index + count);
    count += static_cast<int32_t>(hn::CountTrue(di, found));
  }
  bool binary = hn::AllTrue(di, hn::Lt(all, hn::Set(di, 2)));
  for (; n < width; ++n) {
    if (data[n] != 0) index[count++] = n;
    binary &= data[n] < 2;
  }
  for (int32_t e = 0; value && e < count; ++e) value[e] = data[index[e]];
  total = count;
  return binary;
}

// Blocks of 4 by 4, a band of columns at a time, whose lines of the output stay in cache.
void transpose_floats(const float* in, int64_t in_stride, int64_t rows, int64_t columns, float* out,
                      int64_t out_stride) {
  for (int64_t left = 0; left < columns; left += 32) {
    const int64_t right = std::min(left + 32, columns);
    const auto one_by_one = [&](int64_t top, int64_t bottom, int64_t from) {
      for (int64_t r = top; r < bottom; ++r) {
        for (int64_t c = from; c < right; ++c) out[c * out_stride + r] = in[r * in_stride + c];
      }
    };
    int64_t r = 0;
#if HWY_TARGET != HWY_SCALAR
    const hn::FixedTag<float, 4> d;
    for (; r + 4 <= rows; r += 4) {
      int64_t c = left;
      for (; c + 4 <= right; c += 4) {
        const auto line = [&](int k)
                              HWY_ATTR { return hn::LoadU(d, in + (r + k) * in_stride + c); };
        const auto low = hn::InterleaveLower(d, line(0), line(2)),
                   high = hn::InterleaveUpper(d, line(0), line(2));
        const auto odd_low = hn::InterleaveLower(d, line(1), line(3)),
                   odd_high = hn::InterleaveUpper(d, line(1), line(3));
        float* const to = out + c * out_stride + r;
        hn::StoreU(hn::InterleaveLower(d, low, odd_low), d, to);
        hn::StoreU(hn::InterleaveUpper(d, low, odd_low), d, to + out_stride);
        hn::StoreU(hn::InterleaveLower(d, high, odd_high), d, to + 2 * out_stride);
        hn::StoreU(hn::InterleaveUpper(d, high, odd_high), d, to + 3 * out_stride);
      }
      one_by_one(r, r + 4, c);
    }
#endif
    one_by_one(r, rows, left);
  }
}

// Puts an image's channels last. The compiler vectorises the two of an event camera, and the three
// of a colour image.
template <class T>
void interleave(const T* __restrict image, int64_t channels, int64_t places, T* __restrict out) {
  const auto copy = [&](auto few, auto many) HWY_ATTR {
    for (int64_t p = 0; p < many; ++p) {
      for (int64_t c = 0; c < few; ++c) out[p * few + c] = image[c * many + p];
    }
  };
  using Two = std::integral_constant<int64_t, 2>;
  using Three = std::integral_constant<int64_t, 3>;
  if (channels == 2) return copy(Two(), places);
  if (channels == 3) return copy(Three(), places);
  if constexpr (std::is_same_v<T, float>) {
    if (places != 3) return transpose_floats(image, places, channels, places, out, channels);
    for (int64_t c = 0; c < channels; ++c) {
      for (int64_t p = 0; p < 3; ++p) out[p * channels + c] = image[3 * c + p];
    }
  } else {
    copy(channels, places);
  }
}

void copy_columns(const int32_t* from, int32_t count, int32_t offset, int32_t* to) {
  const hn::RebindToSigned<Floats> d;
  const auto shifted = [&](int32_t e)
                           HWY_ATTR { return hn::Add(hn::LoadU(d, from + e), hn::Set(d, offset)); };
  int32_t e = 0;
  for (; e + kLanes <= count; e += kLanes) hn::StoreU(shifted(e), d, to + e);
  if constexpr (kWide) {
    const auto rest = hn::FirstN(d, count - e);
    hn::BlendedStore(hn::Add(hn::MaskedLoad(rest, d, from + e), hn::Set(d, offset)), rest, d,
                     to + e);
  } else {
    for (; e < count; ++e) to[e] = from[e] + offset;
  }
}

void add_span(const float* a, const float* b, int64_t count, float* out) {
  const auto add = [&](int64_t at, int64_t lanes) HWY_ATTR {
    store_some(hn::Add(load_some(a + at, lanes), load_some(b + at, lanes)), out + at, lanes);
  };
  int64_t i = 0;
  for (; i + kLanes <= count; i += kLanes) add(i, kLanes);
  if (i < count) add(i, count - i);
}

void move_span(float* from, int64_t count, float* to) {
  const auto move = [&](int64_t at, int64_t lanes) HWY_ATTR {
    store_some(hn::Add(load_some(to + at, lanes), load_some(from + at, lanes)), to + at, lanes);
    store_some(hn::Zero(Floats()), from + at, lanes);
  };
  int64_t i = 0;
  for (; i + kLanes <= count; i += kLanes) move(i, kLanes);
  if (i < count) move(i, count - i);
}

}  // namespace snn::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace snn::cpu {
namespace {

// Spikes need no values, so those are written only from the first row on that has others than 1.
template <class Scan, class Read>
bool scan_rows(Scan scan, const Read& read, int64_t rows, int64_t width, Events& out) {
  const Scratch<bool> valued(rows);
  std::atomic<bool> binary = true;
  parallel_for(rows, width / 2, [&](int64_t begin, int64_t end) {
    bool ones = true;
    for (int64_t r = begin; r < end; ++r) {
      for (const int line : {0, 16, 32, 48})
        __builtin_prefetch(out.index + (r + 1) * out.stride + line);
      const auto* const row = read(r);
      const auto list = [&](float* values) {
        return scan(row, static_cast<int32_t>(width), out.index + r * out.stride, values,
                    out.count[r]);
      };
      valued[r] = !ones || rows == 1 || !list(nullptr);
      if (valued[r]) ones &= list(out.value + r * out.stride);
    }
    if (!ones) binary = false;
  });
  for (int64_t r = 0; !binary && r < rows; ++r) {
    if (!valued[r]) std::fill_n(out[r].value, out.count[r], 1.0F);
  }
  return binary;
}

template <class T>
auto channels_last(const T* data, int64_t width, int64_t channels) {
  return [=, reorder = SNN_DISPATCH(interleave<T>)](int64_t r) -> const T* {
    if (channels == 1) return data + r * width;
    const Scratch<T> row(width);
    reorder(data + r * width, channels, width / channels, row.data());
    return row.data();
  };
}

}  // namespace

bool find_events(const float* data, int64_t rows, int64_t width, int64_t channels, Events& out) {
  return scan_rows(SNN_DISPATCH(scan_row), channels_last(data, width, channels), rows, width, out);
}

bool find_events(const uint8_t* data, int64_t rows, int64_t width, int64_t channels, Events& out) {
  return scan_rows(SNN_DISPATCH(scan_bytes), channels_last(data, width, channels), rows, width,
                   out);
}

bool find_events(const RowReader& data, int64_t rows, int64_t width, Events& out) {
  return scan_rows(SNN_DISPATCH(scan_row), data, rows, width, out);
}

void transpose(const float* in, int64_t in_stride, int64_t rows, int64_t columns, float* out,
               int64_t out_stride) {
  SNN_DISPATCH(transpose_floats)(in, in_stride, rows, columns, out, out_stride);
}

void put_channels_last(const float* images, int64_t rows, int64_t width, int64_t channels,
                       float* out) {
  const auto reorder = SNN_DISPATCH(interleave<float>);
  parallel_for(rows, width, [&](int64_t begin, int64_t end) {
    for (int64_t r = begin; r < end; ++r) {
      reorder(images + r * width, channels, width / channels, out + r * width);
    }
  });
}

void fill_row(Events::Row events, int64_t width, float* out) {
  if (events.count == width && events.value) {
    std::copy_n(events.value, width, out);
    return;
  }
  std::fill_n(out, width, 0.0F);
  for (int32_t e = 0; e < events.count; ++e) out[events.index[e]] = events.at(e);
}

void fill_rows(const Events& events, int64_t rows, int64_t width, float* out) {
  parallel_for(rows, width / 2, [&](int64_t begin, int64_t end) {
    for (int64_t r = begin; r < end; ++r) fill_row(events[r], width, out + r * width);
  });
}

void append_row(Events::Row from, int32_t offset, Events& to, int64_t row) {
  if (from.count == 0) return;
  const auto into = to[row];
  SNN_DISPATCH(copy_columns)(from.index, from.count, offset, into.index + into.count);
  if (into.value) {
    for (int32_t e = 0; e < from.count; ++e) into.value[into.count + e] = from.at(e);
  }
  to.count[row] += from.count;
}

void multiply_events(const Events& from, int64_t rows, const float* factors, int64_t factor_rows,
                     int64_t width, Events& to) {
  for (int64_t r = 0; r < rows; ++r) {
    const float* factor = factors + r % factor_rows * width;
    const auto row = from[r], kept = to[r];
    int32_t count = 0;
    for (int32_t e = 0; e < row.count; ++e) {
      kept.index[count] = row.index[e];
      kept.value[count] = row.at(e) * factor[row.index[e]];
      count += kept.value[count] != 0;
    }
    to.count[r] = count;
  }
}

void add_rows(const float* a, const float* b, int64_t count, float* out) {
  const auto add = SNN_DISPATCH(add_span);
  for_spans(count, [=](int64_t at, int64_t size) { add(a + at, b + at, size, out + at); });
}

void add_range(const float* from, int64_t count, float* to) {
  SNN_DISPATCH(add_span)(to, from, count, to);
}

void move_onto(float* from, int64_t count, float* to) { SNN_DISPATCH(move_span)(from, count, to); }

}  // namespace snn::cpu
#endif
