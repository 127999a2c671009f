#include "cpu/event_lists.h"

#include <algorithm>
#include <atomic>
#include <bit>
#include <vector>

#include "snn/core/simd.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "cpu/event_lists.cpp"
#include <hwy/foreach_target.h>
#include <hwy/highway.h>

HWY_BEFORE_NAMESPACE();
namespace snn::cpu::HWY_NAMESPACE {
namespace hn = hwy::HWY_NAMESPACE;

// Lists one row, 64 entries at a time. Returns whether all its values were 1.
template <class T>
bool scan_row(const T* data, int32_t width, int32_t* index, float* value, int32_t& total) {
  const hn::ScalableTag<T> d;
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

void add_span(const float* a, const float* b, int64_t count, float* out) {
  const hn::ScalableTag<float> d;
  constexpr auto lanes = static_cast<int64_t>(hn::MaxLanes(d));
  int64_t i = 0;
  for (; i + lanes <= count; i += lanes) {
    hn::StoreU(hn::Add(hn::LoadU(d, a + i), hn::LoadU(d, b + i)), d, out + i);
  }
  for (; i < count; ++i) out[i] = a[i] + b[i];
}

}  // namespace snn::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace snn::cpu {
namespace {

template <class T>
bool scan_rows(const T* data, int64_t rows, int64_t width, int64_t channels, Events& out) {
  const auto scan = SNN_DISPATCH(scan_row<T>);
  const int64_t places = width / channels;
  std::atomic<bool> binary = true;
  parallel_for(rows, width, [&](int64_t begin, int64_t end) {
    thread_local std::vector<T> reordered;
    if (channels > 1) reordered.resize(width);
    bool ones = true;
    for (int64_t r = begin; r < end; ++r) {
      const T* row = data + r * width;
      if (channels > 1) {
        T* last = reordered.data();
        for (int64_t c = 0; c < channels; ++c) {
          for (int64_t p = 0; p < places; ++p) last[p * channels + c] = row[c * places + p];
        }
        row = last;
      }
      ones &= scan(row, static_cast<int32_t>(width), out.index + r * out.stride,
                   out.value + r * out.stride, out.count[r]);
    }
    if (!ones) binary = false;
  });
  return binary;
}

}  // namespace

bool find_events(const float* data, int64_t rows, int64_t width, int64_t channels, Events& out) {
  return scan_rows(data, rows, width, channels, out);
}

bool find_events(const uint8_t* data, int64_t rows, int64_t width, int64_t channels, Events& out) {
  return scan_rows(data, rows, width, channels, out);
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

void add_rows(const float* a, const float* b, int64_t count, float* out) {
  SNN_DISPATCH(add_span)(a, b, count, out);
}

}  // namespace snn::cpu
#endif
