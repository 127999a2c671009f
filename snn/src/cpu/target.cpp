#include <hwy/targets.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <cstdlib>

#include "snn/core/cpu.h"
#include "snn/core/error.h"

namespace snn::cpu {
namespace {

// In the order of SNN_DISPATCH. The last is whatever the compiler may assume everywhere.
constexpr std::array<int64_t, 4> kTargets = {HWY_AVX3, HWY_AVX2, HWY_SSE4, 0};
constexpr std::array<const char*, 4> kNames = {"AVX3", "AVX2", "SSE4", "baseline"};

int level_of(const std::string& target) {
  const auto available = simd_targets();
  if (std::ranges::count(available, target) == 0) {
    throw Error("this machine has no SIMD target '", target, "'", suggest(target, available));
  }
  return static_cast<int>(std::ranges::find(kNames, target) - kNames.begin());
}

std::atomic<int>& chosen_level() {
  static std::atomic<int> level = [] {
    const char* name = std::getenv("SNN_SIMD");
    return level_of(name ? name : simd_targets().front());
  }();
  return level;
}

}  // namespace

std::vector<std::string> simd_targets() {
  std::vector<std::string> names;
  for (size_t i = 0; i < kTargets.size(); ++i) {
    if (kTargets[i] == 0 || (kTargets[i] & hwy::SupportedTargets())) names.emplace_back(kNames[i]);
  }
  return names;
}

int simd_level() { return chosen_level().load(std::memory_order_relaxed); }
std::string simd_target() { return kNames[simd_level()]; }
void set_simd_target(const std::string& target) { chosen_level() = level_of(target); }

}  // namespace snn::cpu
