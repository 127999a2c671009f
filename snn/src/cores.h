// How many threads can run at once. That is limited by the system, and by other programs.
#pragma once

#include <array>
#include <cstdint>
#include <filesystem>

namespace snn::cpu {

/// The cores that this thread may use, as they were when it first asked. Tests raise it, to divide
/// work as a larger machine would.
int64_t& usable_cores();

/// The CPU quota of the process's control groups in cores, rounded up, or INT64_MAX.
int64_t cpu_quota(const std::filesystem::path& root = "/");

/// Decides how many threads share a job. A job ends when its last part does, so one thread that has
/// lost its core holds up all the others, for a time slice of some milliseconds. Times are seconds.
class Contention {
 public:
  int64_t threads(int64_t wanted, double now);
  /// A job on so many threads has taken `lost` longer than any of them was running.
  void note(int64_t threads, double lost, double now);

 private:
  static constexpr double kShortestRest = 0.1, kLongestRest = 2;

  int64_t resting_ = 0;  // threads
  double debt_ = 0, noted_at_ = 0;
  double rest_ = kShortestRest / 2, rest_ends_ = 0;
};

/// Set while `share_work` is to keep all work on this thread.
bool& works_alone();

/// Finds out whether short calls are faster on one thread, by trying the other way now and then.
/// That depends on how far apart the cores are, and what else runs on them.
class SharingTrial {
 public:
  bool alone() const { return alone_ != (calls_ >= period_); }
  void note(double seconds);

 private:
  // A trial's first calls fill the caches, and do not count.
  static constexpr int64_t kTimed = 9, kTrial = kTimed + 3, kShortest = 96, kLongest = 3072;

  bool alone_ = false;
  int64_t calls_ = 0, period_ = kShortest;
  std::array<double, kTimed> usual_{}, tried_{};
};

}  // namespace snn::cpu
