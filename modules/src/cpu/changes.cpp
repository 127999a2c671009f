#include "cpu/changes.h"

#include <algorithm>
#include <atomic>
#include <numeric>
#include <utility>
#include <vector>

#include "cpu/scratch.h"
#include "snn/core/simd.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "cpu/changes.cpp"
#include <hwy/foreach_target.h>

#include "cpu/tile-inl.h"

HWY_BEFORE_NAMESPACE();
namespace snn::cpu::HWY_NAMESPACE {

// Lists the rows of sample `b` from entry `first` on, and returns how many entries they have.
int64_t list_sample(const SparseRows& input, int64_t b, const Events& out, int64_t first,
                    int64_t* starts, uint8_t* continues) {
  const hn::RebindToSigned<Floats> d;
  const hn::Rebind<uint8_t, Floats> bytes;
  const int64_t size = (input.sources + 63) / 64 * 64;
  const Scratch<uint8_t> room(2 * size);
  const Scratch<int32_t> codes(size);                // 4 * source + 1 + change
  uint8_t *now = room.data(), *before = now + size;  // 1 for each source that fires
  std::fill_n(now, 2 * size, 0);
  int64_t at = first;
  for (int64_t t = 0, r = b; t < input.steps; ++t, r += input.batch, std::swap(now, before)) {
    if (t + 2 < input.steps) prefetch(input.events[r + 2 * input.batch]);
    const Events::Row row = input.events[r];
    std::fill_n(now, size, 0);
    HWY_UNROLL(4)
    for (int32_t e = 0; e < row.count; ++e) now[row.index[e]] = 1;
    int32_t* end = codes.data();
    auto unchanged = hn::Add(hn::ShiftLeft<2>(hn::Iota(d, 0)), hn::Set(d, 1));
    for (int64_t j = 0; j < input.sources; j += kLanes) {
      const auto change = hn::Sub(hn::PromoteTo(d, hn::Load(bytes, now + j)),
                                  hn::PromoteTo(d, hn::Load(bytes, before + j)));
      const auto changed = hn::Ne(change, hn::Zero(d));
      hn::StoreU(compress(hn::Add(unchanged, change), changed), d, end);
      end += hn::CountTrue(d, changed);
      unchanged = hn::Add(unchanged, hn::Set(d, 4 * kLanes));
    }
    int64_t count = end - codes.data();
    continues[r] = t > 0 && count < row.count && (b * input.steps + t) % Changes::kChain != 0;
    if (continues[r]) {
      for (int64_t e = 0; e < count; e += kLanes) {
        const auto code = hn::Load(d, &codes[e]);
        const auto change = hn::Sub(hn::And(code, hn::Set(d, 3)), hn::Set(d, 1));
        hn::StoreU(hn::ShiftRight<2>(code), d, out.index + at + e);
        hn::StoreU(hn::ConvertTo(Floats(), change), Floats(), out.value + at + e);
      }
    } else {
      count = row.count;
      std::copy_n(row.index, count, out.index + at);
      std::fill_n(out.value + at, count, 1.0F);
    }
    starts[r] = std::exchange(at, at + count);
    out.count[r] = static_cast<int32_t>(count);
  }
  return at - first;
}

}  // namespace snn::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace snn::cpu {

Changes as_changes(const SparseRows& input, int64_t targets) {
  const int64_t rows = input.steps * input.batch;
  if (!may_use_changes(input, targets)) return {input};

  thread_local std::vector<int32_t> numbers;
  thread_local std::vector<float> values;
  thread_local std::vector<int64_t> places;
  thread_local std::vector<uint8_t> flags;
  places.resize(rows + input.batch + 1);
  int64_t *const starts = places.data(), *const firsts = starts + rows;
  // A sample has no more changes than events, and a vector may be written after the last.
  firsts[0] = 0;
  std::fill_n(firsts + 1, input.batch, 16);
  for (int64_t r = 0; r < rows; r += input.batch) {
    for (int64_t b = 0; b < input.batch; ++b) firsts[b + 1] += input.events.count[r + b];
  }
  std::partial_sum(firsts, firsts + input.batch + 1, firsts);
  const int64_t room = firsts[input.batch];
  if (std::ssize(values) < room) values.resize(room);
  if (std::ssize(numbers) < rows + room) numbers.resize(rows + room);
  flags.resize(rows);
  uint8_t* const continues = flags.data();
  Changes changes{input, continues, starts};
  changes.events = {numbers.data(), numbers.data() + rows, values.data()};

  const auto list = [&, kernel = SNN_DISPATCH(list_sample)](int64_t b) {
    return kernel(input, b, changes.events, firsts[b], starts, continues);
  };
  // The first sample stands for all in deciding whether it pays.
  std::atomic<int64_t> total = list(0);
  if (3 * total >= 2 * (firsts[1] - 16)) return {input};
  parallel_for(input.batch - 1, 6 * input.total / input.batch, [&](int64_t begin, int64_t end) {
    for (int64_t b = begin; b < end; ++b) total += list(b + 1);
  });
  changes.total = total;
  return changes;
}

}  // namespace snn::cpu
#endif
