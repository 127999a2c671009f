#include "meetings.h"

#include <atomic>
#include <chrono>
#include <thread>
#include <vector>

#include "snn/core/cpu.h"

namespace snn::cpu {
namespace {

using Waiting = std::chrono::steady_clock;

// Rounds. Other threads poll `finished`, so `begun` has a pair of cache lines of its own.
struct PartProgress {
  alignas(128) std::atomic<int64_t> begun = 0;
  alignas(128) std::atomic<int64_t> finished = 0;
};

// Returns whether the round has been finished, within a few microseconds.
bool spin_until_past(const PartProgress& part, int64_t round) {
  for (int spins = 0; spins < 4096; ++spins) {
    if (part.finished.load(std::memory_order_acquire) > round) return true;
  }
  return false;
}

class Rounds {
 public:
  Rounds(int64_t parts, const std::function<void(int64_t, int64_t)>& work)
      : progress_(parts), work_(&work) {}

  // One thread's way through all the rounds.
  void attend(int64_t own, int64_t rounds) {
    const auto parts = std::ssize(progress_);
    std::vector<char> absent(parts);  // whether this thread has had to take that part
    for (int64_t round = 0; round < rounds; ++round) {
      try_part(own, round);
      for (int64_t k = 1; k <= parts; ++k) {
        const int64_t part = (own + k) % parts;
        absent[part] = await(part, round, absent[part] && round % kRoundsAway != 0);
      }
    }
  }

 private:
  // After so many rounds, a thread that has come back gets the time to take up its part again.
  static constexpr int64_t kRoundsAway = 16;

  bool try_part(int64_t part, int64_t round) {
    PartProgress& progress = progress_[part];
    int64_t expected = round;
    if (progress.begun.load(std::memory_order_relaxed) != round ||
        !progress.begun.compare_exchange_strong(expected, round + 1, std::memory_order_relaxed)) {
      return false;
    }
    (*work_)(part, round);
    progress.finished.store(round + 1, std::memory_order_release);
    return true;
  }

  // Returns whether this thread did the work. It sleeps if that is under way but takes long, as
  // when the other thread has lost its core.
  bool await(int64_t part, int64_t round, bool absent) {
    constexpr std::chrono::microseconds kLongestSpin(200), kNap(50);
    if (absent && try_part(part, round)) return true;
    if (spin_until_past(progress_[part], round)) return false;
    if (try_part(part, round)) return true;
    for (const auto start = Waiting::now(); !spin_until_past(progress_[part], round);) {
      if (Waiting::now() - start > kLongestSpin) std::this_thread::sleep_for(kNap);
    }
    return false;
  }

  std::vector<PartProgress> progress_;
  const std::function<void(int64_t, int64_t)>* work_;
};

}  // namespace

void work_in_rounds(int64_t parts, int64_t rounds,
                    const std::function<void(int64_t, int64_t)>& work) {
  Rounds all(parts, work);
  share_work(parts, 1, [&](int64_t part, int64_t /*end*/) { all.attend(part, rounds); });
}

}  // namespace snn::cpu
