#pragma once

#include <random>

#include "networks.h"

namespace snn::test {

/// The random choices of one test case.
class Seeded {
 public:
  explicit Seeded(uint64_t seed) : bits_(seed) {}

  int64_t below(size_t count) { return static_cast<int64_t>(bits_() % count); }
  double between(double low, double high) {
    return low + (high - low) * std::ldexp(static_cast<double>(bits_() >> 11), -53);
  }
  bool chance(double probability) { return between(0, 1) < probability; }

  template <class List>
  auto pick(const List& list) {
    return *std::next(std::begin(list), below(std::size(list)));
  }
  template <class T>
  T pick(std::initializer_list<T> list) {
    return list.begin()[below(list.size())];
  }

 private:
  std::mt19937_64 bits_;
};

/// How many expectations of this test have failed so far.
inline int failures() {
  return testing::UnitTest::GetInstance()->current_test_info()->result()->total_part_count();
}

/// Runs `check` for the seeds below `count`, or for those that SNN_SEEDS names: "17", "0-9999".
/// It returns whether it got to compare anything, so that a test cannot pass on refusals alone.
inline void for_each_seed(int count, const std::function<bool(Seeded&)>& check) {
  int first = 0, last = count - 1, compared = 0, failed = 0;
  if (const char* range = std::getenv("SNN_SEEDS")) {
    const char* dash = std::strchr(range, '-');
    first = std::stoi(range);
    last = dash ? std::stoi(dash + 1) : first;
  }
  for (int seed = first; seed <= last && failed < 10; ++seed) {
    SCOPED_TRACE(concat("SNN_SEEDS=", seed));
    const Warnings silenced;
    const int before = failures();
    torch::manual_seed(seed);
    Seeded draw(seed);
    EXPECT_NO_THROW(compared += check(draw));
    failed += failures() > before;
  }
  std::cout << compared << " of " << last - first + 1 << " seeds gave results to compare\n";
  if (last - first >= 20) {
    EXPECT_GT(compared, (last - first) / 3);
  }
}

/// The message with which `action` is refused, or nothing. Other exceptions than ours pass through.
inline std::optional<std::string> refusal(const std::function<void()>& action) {
  try {
    action();
    return std::nullopt;
  } catch (const Error& error) {
    return error.what();
  }
}

/// Equal values, where NaN equals NaN.
inline testing::AssertionResult identical(const Tensor& a, const Tensor& b) {
  const auto plain = [](const Tensor& x) { return x.cpu().to(at::kDouble).nan_to_num(-7); };
  return same(plain(a), plain(b));
}

}  // namespace snn::test
