#include "cpu/changes.h"

#include <algorithm>
#include <atomic>
#include <vector>

#include "snn/core/simd.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "cpu/changes.cpp"
#include <hwy/foreach_target.h>

#include "cpu/tile-inl.h"

HWY_BEFORE_NAMESPACE();
namespace snn::cpu::HWY_NAMESPACE {

// Lists those sources of a row that did not last fire at `step`, and returns how many there are.
HWY_INLINE int32_t list_others(Events::Row row, const int32_t* last_fired, int32_t step,
                               int32_t* index) {
  const hn::RebindToSigned<Floats> d;
  int32_t count = 0;
  for (int32_t e = 0; e < row.count; e += kLanes) {
    const auto listed = hn::FirstN(d, std::min<int64_t>(row.count - e, kLanes));
    const auto sources = hn::IfThenElseZero(listed, hn::LoadU(d, row.index + e));
    const auto others =
        hn::AndNot(hn::Eq(hn::GatherIndex(d, last_fired, sources), hn::Set(d, step)), listed);
    hn::StoreU(compress(sources, others), d, index + count);
    count += static_cast<int32_t>(hn::CountTrue(d, others));
  }
  return count;
}

// Lists the rows of sample `b`, and returns how many entries they have.
int64_t list_sample(const SparseRows& input, int64_t b, const Events& out, uint8_t* continues) {
  thread_local std::vector<int32_t> storage;
  storage.assign(input.sources, -2);
  int32_t* const last_fired = storage.data();
  int64_t total = 0;
  Events::Row before{};
  for (int32_t t = 0; t < input.steps; ++t) {
    const int64_t r = t * input.batch + b;
    if (t + 1 < input.steps) prefetch(input.events[r + input.batch]);
    const Events::Row now = input.events[r], list = out[r];
    const int32_t started = list_others(now, last_fired, t - 1, list.index);
    const int32_t stopped = before.count - (now.count - started);
    for (int32_t e = 0; e < now.count; ++e) last_fired[now.index[e]] = t;
    const bool change =
        started + stopped < now.count && (b * input.steps + t) % Changes::kChain != 0;
    if (change) {
      list_others(before, last_fired, t, list.index + started);
      std::fill_n(list.value + started, stopped, -1.0F);
    } else {
      std::copy_n(now.index, now.count, list.index);
    }
    std::fill_n(list.value, change ? started : now.count, 1.0F);
    continues[r] = change;
    total += out.count[r] = change ? started + stopped : now.count;
    before = now;
  }
  return total;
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
  thread_local std::vector<uint8_t> flags;
  const int64_t stride = *std::max_element(input.events.count, input.events.count + rows) + 16;
  if (std::ssize(values) < rows * stride) values.resize(rows * stride);
  if (std::ssize(numbers) < rows * (stride + 1)) numbers.resize(rows * (stride + 1));
  flags.resize(rows);
  Changes changes{input, flags.data()};
  changes.events = {numbers.data(), numbers.data() + rows, values.data(), stride};

  const auto list = SNN_DISPATCH(list_sample);
  // The first sample stands for all in deciding whether it pays.
  uint8_t* const continues = flags.data();
  std::atomic<int64_t> total = list(input, 0, changes.events, continues);
  int64_t plain = 0;
  for (int64_t r = 0; r < rows; r += input.batch) plain += input.events.count[r];
  if (3 * total >= 2 * plain) return {input};
  parallel_for(input.batch - 1, 6 * input.total / input.batch, [&](int64_t begin, int64_t end) {
    for (int64_t b = begin; b < end; ++b) total += list(input, b + 1, changes.events, continues);
  });
  changes.total = total;
  return changes;
}

}  // namespace snn::cpu
#endif
