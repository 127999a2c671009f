#pragma once

#include <cstdint>
#include <functional>
#include <string>
#include <vector>

namespace snn::cpu {

/// The instruction sets that this machine can run kernels with, best first: "AVX3", "AVX2", ...
std::vector<std::string> simd_targets();
/// The one in use, which is the best unless `set_simd_target` or `SNN_SIMD` names another.
std::string simd_target();
void set_simd_target(const std::string& target);

/// The position of that target in `SNN_DISPATCH`'s list.
int simd_level();

/// Flushes denormals to zero on this thread while it lives: decaying traces reach them, and
/// arithmetic on them is many times slower.
class FlushDenormals {
 public:
  FlushDenormals();
  FlushDenormals(const FlushDenormals&) = delete;
  FlushDenormals& operator=(const FlushDenormals&) = delete;
  ~FlushDenormals();

 private:
  uint64_t previous_;
};

/// Writes one row of a matrix to the memory given. Any thread may call it.
using RowMaker = std::function<void(int64_t row, float* out)>;
/// Gives one row of a matrix, valid until the same thread reads another.
using RowReader = std::function<const float*(int64_t row)>;

/// LibTorch's thread count, which `torch::set_num_threads` sets, but no more than the cores that
/// this thread's affinity and the process's CPU quota allow.
int64_t thread_count();

/// While it lives, the kernels and LibTorch operators that this thread calls use so many threads,
/// within the cores that it may use. 0 keeps the present number.
class ThreadCount {
 public:
  explicit ThreadCount(int64_t threads);
  ThreadCount(const ThreadCount&) = delete;
  ThreadCount& operator=(const ThreadCount&) = delete;
  ~ThreadCount();

 private:
  int previous_ = 0, previous_of_blas_ = 0;
};

/// Calls `body(begin, end)` on parts of `[0, count)`, with a thread for each `grain` items at most.
/// A thread that is done helps the others, and one that other work keeps from running is left out
/// for a time. So the result must not depend on where the parts begin, or on which thread has them.
void share_work(int64_t count, int64_t grain, const std::function<void(int64_t, int64_t)>& body);

/// The cycles of work that make a thread worth waking, which takes several thousand.
constexpr int64_t kGrain = 12000;
constexpr bool worth_sharing(int64_t cycles) { return cycles >= 2 * kGrain; }

/// Calls `body(begin, end)` on parts of `[0, count)`, on LibTorch's threads and with denormals
/// flushed. `cost` is about the cycles that one item takes; work too small to share stays here.
template <class Body>
void parallel_for(int64_t count, int64_t cost, const Body& body) {
  if (count > 1 && worth_sharing(count * cost)) {
    return share_work(count, (kGrain + cost - 1) / cost, std::cref(body));
  }
  const FlushDenormals flush;
  body(0, count);
}

}  // namespace snn::cpu
