#include "cpu/changes.h"

#include <algorithm>
#include <atomic>
#include <vector>

#include "snn/core/cpu.h"

namespace snn::cpu {
namespace {

// Lists the rows of sample `b`, and returns how many entries they have.
int64_t list_sample(const SparseRows& input, int64_t b, const Events& out, uint8_t* continues) {
  thread_local std::vector<int32_t> storage;
  storage.assign(input.sources, -2);
  int32_t* const last_fired = storage.data();
  int64_t total = 0;
  Events::Row before{};
  for (int32_t t = 0; t < input.steps; ++t) {
    const int64_t r = t * input.batch + b;
    const Events::Row now = input.events[r], list = out[r];
    int32_t count = 0;
    for (int32_t e = 0; e < now.count; ++e) {
      const int32_t source = now.index[e];
      list.index[count] = source;
      count += last_fired[source] != t - 1;
      last_fired[source] = t;
    }
    const int32_t started = count, stopped = before.count - (now.count - started);
    continues[r] = started + stopped < now.count && (b * input.steps + t) % Changes::kChain != 0;
    if (continues[r]) {
      for (int32_t e = 0; e < before.count; ++e) {
        list.index[count] = before.index[e];
        count += last_fired[before.index[e]] != t;
      }
      std::fill(list.value + started, list.value + count, -1.0F);
    } else {
      std::copy_n(now.index, count = now.count, list.index);
    }
    std::fill_n(list.value, continues[r] ? started : count, 1.0F);
    total += out.count[r] = count;
    before = now;
  }
  return total;
}

}  // namespace

Changes as_changes(const SparseRows& input, int64_t targets) {
  const int64_t rows = input.steps * input.batch;
  if (input.exact || input.events.value || input.steps < 4 || targets < 96) return {input};

  thread_local std::vector<int32_t> numbers;
  thread_local std::vector<float> values;
  thread_local std::vector<uint8_t> flags;
  const int64_t stride = *std::max_element(input.events.count, input.events.count + rows) | 15;
  if (std::ssize(values) < rows * stride) values.resize(rows * stride);
  if (std::ssize(numbers) < rows * (stride + 1)) numbers.resize(rows * (stride + 1));
  flags.resize(rows);
  Changes changes{input, flags.data()};
  changes.events = {numbers.data(), numbers.data() + rows, values.data(), stride};

  // The first sample stands for all in deciding whether it pays.
  uint8_t* const continues = flags.data();
  std::atomic<int64_t> total = list_sample(input, 0, changes.events, continues);
  int64_t plain = 0;
  for (int64_t r = 0; r < rows; r += input.batch) plain += input.events.count[r];
  if (3 * total >= 2 * plain) return {input};
  parallel_for(input.batch - 1, 6 * input.total / input.batch, [&](int64_t begin, int64_t end) {
    for (int64_t b = begin; b < end; ++b)
      total += list_sample(input, b + 1, changes.events, continues);
  });
  changes.total = total;
  return changes;
}

}  // namespace snn::cpu
