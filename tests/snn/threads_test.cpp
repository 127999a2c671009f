#include <ATen/Parallel.h>
#include <torch/types.h>

#include <mutex>
#include <set>
#include <thread>

#include "support.h"

// Fails when OpenMP is off, or when our code and LibTorch use different runtimes.
TEST(Threads, OneSettingGovernsLibTorchAndOurLoops) {
  const int before = at::get_num_threads();
  for (const int threads : {3, 1, 2}) {
    at::set_num_threads(threads);
    std::set<std::thread::id> seen;
    std::mutex mutex;
    at::parallel_for(0, 12, 1, [&](int64_t, int64_t) {
      const std::lock_guard lock(mutex);
      seen.insert(std::this_thread::get_id());
      EXPECT_EQ(at::in_parallel_region(), threads > 1);
    });
    EXPECT_EQ(std::ssize(seen), threads);
  }
  at::set_num_threads(before);
}
