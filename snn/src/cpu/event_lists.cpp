#include "cpu/event_lists.h"

#include <hwy/aligned_allocator.h>

#include <algorithm>
#include <atomic>
#include <bit>

#include "snn/core/simd.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "cpu/event_lists.cpp"
#include <hwy/foreach_target.h>

#include "snn/core/vector-inl.h"

HWY_BEFORE_NAMESPACE();
namespace snn::cpu::HWY_NAMESPACE {

// Lists one row. Returns whether all its values were 1.
bool scan_row(const float* data, int32_t width, int32_t* index, float* value, int32_t& total) {
  const Floats d;
  int32_t count = 0;
  Mask other = hn::FirstN(d, 0);
  for (int32_t n = 0; n < width; n += kLanes) {
    const Vector x = load_some(data + n, width - n);
    const Mask found = hn::Not(hn::Eq(x, hn::Zero(d)));
    other = hn::Or(other, hn::AndNot(hn::Eq(x, hn::Set(d, 1)), found));
    hn::StoreU(compress(x, found), d, value + count);
    count += list_lanes(found, n, index + count);
  }
  total = count;
  return hn::AllFalse(d, other);
}

// The same for bytes, 64 at a time.
bool scan_bytes(const uint8_t* data, int32_t width, int32_t* index, float* value, int32_t& total) {
  const hn::ScalableTag<uint8_t> d;
  constexpr auto lanes = static_cast<int32_t>(hn::MaxLanes(d));
  int32_t count = 0;
  bool binary = true;
  for (int32_t base = 0; base < width; base += 64) {
    uint64_t word = 0;
    const int32_t size = std::min(64, width - base);
    int32_t i = 0;
    for (; i + lanes <= size; i += lanes) {
      uint64_t bits = 0;
      const auto zero = hn::Eq(hn::LoadU(d, data + base + i), hn::Zero(d));
      hn::StoreMaskBits(d, hn::Not(zero), reinterpret_cast<uint8_t*>(&bits));
      word |= bits << i;
    }
    for (; i < size; ++i) word |= uint64_t{data[base + i] != 0} << i;
    for (; word; word &= word - 1, ++count) {
      const int32_t at = base + std::countr_zero(word);
      index[count] = at;
      value[count] = data[at];
      binary &= data[at] == 1;
    }
  }
  total = count;
  return binary;
}

// Puts an image's channels last. The compiler vectorises the two of an event camera.
template <class T>
void interleave(const T* __restrict image, int64_t channels, int64_t places, T* __restrict out) {
  for (int64_t p = 0; channels == 2 && p < places; ++p) {
    out[2 * p] = image[p];
    out[2 * p + 1] = image[places + p];
  }
  for (int64_t c = 0; channels != 2 && c < channels; ++c) {
    for (int64_t p = 0; p < places; ++p) out[p * channels + c] = image[c * places + p];
  }
}

void add_span(const float* a, const float* b, int64_t count, float* out) {
  for (int64_t i = 0; i < count; i += kLanes) {
    store_some(hn::Add(load_some(a + i, count - i), load_some(b + i, count - i)), out + i,
               count - i);
  }
}

}  // namespace snn::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace snn::cpu {
namespace {

template <class Scan, class Read>
bool scan_rows(Scan scan, const Read& read, int64_t rows, int64_t width, Events& out) {
  std::atomic<bool> binary = true;
  parallel_for(rows, width, [&](int64_t begin, int64_t end) {
    bool ones = true;
    for (int64_t r = begin; r < end; ++r) {
      ones &= scan(read(r), static_cast<int32_t>(width), out.index + r * out.stride,
                   out.value + r * out.stride, out.count[r]);
    }
    if (!ones) binary = false;
  });
  return binary;
}

template <class T>
auto channels_last(const T* data, int64_t width, int64_t channels) {
  return [=, reorder = SNN_DISPATCH(interleave<T>)](int64_t r) -> const T* {
    if (channels == 1) return data + r * width;
    auto* const row = reinterpret_cast<T*>(row_scratch(width));
    reorder(data + r * width, channels, width / channels, row);
    return row;
  };
}

}  // namespace

float* row_scratch(int64_t width) {
  thread_local hwy::AlignedFreeUniquePtr<float[]> space;
  thread_local int64_t size = 0;
  if (width > size) space = hwy::AllocateAligned<float>(size = width);
  return space.get();
}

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

void put_channels_last(const float* images, int64_t rows, int64_t width, int64_t channels,
                       float* out) {
  const auto reorder = SNN_DISPATCH(interleave<float>);
  parallel_for(rows, width, [&](int64_t begin, int64_t end) {
    for (int64_t r = begin; r < end; ++r) {
      reorder(images + r * width, channels, width / channels, out + r * width);
    }
  });
}

void fill_rows(const Events& events, int64_t rows, int64_t width, float* out) {
  parallel_for(rows, width / 2, [&](int64_t begin, int64_t end) {
    for (int64_t r = begin; r < end; ++r) {
      float* row = out + r * width;
      std::fill_n(row, width, 0.0F);
      const auto list = events[r];
      for (int32_t e = 0; e < list.count; ++e) row[list.index[e]] = list.at(e);
    }
  });
}

void append_row(Events::Row from, int32_t offset, Events& to, int64_t row) {
  const auto into = to[row];
  for (int32_t e = 0; e < from.count; ++e) into.index[into.count + e] = from.index[e] + offset;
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
  SNN_DISPATCH(add_span)(a, b, count, out);
}

}  // namespace snn::cpu
#endif
