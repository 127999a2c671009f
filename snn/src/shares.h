#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <optional>
#include <utility>

namespace snn::cpu {

/// One thread's share of a job. Threads seldom finish together: their items differ in cost, and
/// their cores in kind or in what else they run. So a thread works through its share from the
/// front, half of the rest at a time, and those that have finished take halves from the back.
class alignas(64) Share {
 public:
  /// The items `[begin, end)`, in parts of at least `fewest` unless that is more than all.
  void assign(int64_t begin, int64_t end, int64_t fewest) {
    begin_ = begin;
    size_ = end - begin;
    units_ = static_cast<int32_t>(std::clamp<int64_t>(size_ / fewest, size_ > 0, kMostUnits));
    left_.store({0, units_}, std::memory_order_relaxed);
  }

  /// The next part, for its own thread or for another. Each item is in one part.
  std::optional<std::pair<int64_t, int64_t>> take(bool own) {
    for (Units left = left_.load(std::memory_order_relaxed); left.front < left.back;) {
      const int32_t half = (left.back - left.front + 1) / 2;
      const int32_t cut = own ? left.front + half : left.back - half;
      const Units front{left.front, cut}, back{cut, left.back}, taken = own ? front : back;
      if (left_.compare_exchange_weak(left, own ? back : front, std::memory_order_relaxed))
        return std::pair(item(taken.front), item(taken.back));
    }
    return std::nullopt;
  }

 private:
  static constexpr int64_t kMostUnits = 16;
  struct alignas(8) Units {
    int32_t front, back;
  };

  int64_t item(int32_t unit) const { return begin_ + size_ * unit / units_; }

  std::atomic<Units> left_;
  int32_t units_ = 0;
  int64_t begin_ = 0, size_ = 0;
};

}  // namespace snn::cpu
