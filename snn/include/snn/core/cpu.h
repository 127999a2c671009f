#pragma once

#include <c10/util/FunctionRef.h>

#include <cstdint>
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

/// Calls `body(begin, end)` on parts of `[0, count)`, on LibTorch's threads and with denormals
/// flushed. `cost` is about the cycles that one item takes; work too small to share stays here.
void parallel_for(int64_t count, int64_t cost, c10::function_ref<void(int64_t, int64_t)> body);

}  // namespace snn::cpu
