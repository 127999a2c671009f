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
  uint64_t previous_ = 0;
  bool outermost_;
};

/// LibTorch's thread count, which `torch::set_num_threads` sets.
int64_t thread_count();
void share_work(int64_t count, int64_t grain, const std::function<void(int64_t, int64_t)>& body);

/// Calls `body(begin, end)` on parts of `[0, count)`, on LibTorch's threads and with denormals
/// flushed. `cost` is about the cycles that one item takes; work too small to share stays here.
template <class Body>
void parallel_for(int64_t count, int64_t cost, const Body& body) {
  constexpr int64_t kGrain = 12000;  // cycles; waking a thread takes a few thousand
  if (count > 1 && count * cost >= 2 * kGrain) {
    return share_work(count, (kGrain + cost - 1) / cost, std::cref(body));
  }
  const FlushDenormals flush;
  body(0, count);
}

}  // namespace snn::cpu
