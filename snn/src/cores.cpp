#include "cores.h"

#include <algorithm>
#include <cmath>
#include <fstream>
#include <thread>

#ifdef _OPENMP
#include <omp.h>
#endif

namespace snn::cpu {
namespace {

// Version 2 of control groups has one file for the quota and its period, and version 1 has two.
int64_t quota_in(const std::filesystem::path& group) {
  double quota = 0, period = 0;
  if (!(std::ifstream(group / "cpu.max") >> quota >> period)) {
    std::ifstream(group / "cpu.cfs_quota_us") >> quota;
    std::ifstream(group / "cpu.cfs_period_us") >> period;
  }
  return quota > 0 && period > 0 ? static_cast<int64_t>(std::ceil(quota / period)) : INT64_MAX;
}

// Unlike the thread's own affinity, OpenMP's count holds when it has bound each thread to a core.
int64_t allowed_cores() {
#ifdef _OPENMP
  return omp_get_num_procs();
#else
  return std::max(std::thread::hardware_concurrency(), 1U);
#endif
}

}  // namespace

// A line is "id:controllers:group", and the groups around that one have quotas of their own.
int64_t cpu_quota(const std::filesystem::path& root) {
  int64_t cores = INT64_MAX;
  std::ifstream lines(root / "proc/self/cgroup");
  for (std::string id, controllers, group; std::getline(lines, id, ':') &&
                                           std::getline(lines, controllers, ':') &&
                                           std::getline(lines, group);) {
    std::filesystem::path folder = root / "sys/fs/cgroup" / controllers;
    cores = std::min(cores, quota_in(folder));
    for (const auto& name : std::filesystem::path(group).relative_path()) {
      cores = std::min(cores, quota_in(folder /= name));
    }
  }
  return cores;
}

int64_t& usable_cores() {
  static const int64_t quota = cpu_quota();
  thread_local int64_t cores = std::min(allowed_cores(), quota);
  return cores;
}

bool& works_alone() {
  thread_local bool alone = false;
  return alone;
}

void SharingTrial::note(double seconds) {
  constexpr double kShortCall = 2e-3, kClearGain = 0.9;
  (calls_ < period_ ? usual_ : tried_)[calls_ % kTimed] = seconds;
  ++calls_;
  if (calls_ != period_ && calls_ != period_ + kTrial) return;
  const auto median = [](auto times) {
    std::ranges::sort(times);
    return times[kTimed / 2];
  };
  if (calls_ == period_) {
    if (!alone_ && median(usual_) > kShortCall) calls_ = 0;
    return;
  }
  const bool better = median(tried_) < kClearGain * median(usual_);
  alone_ = alone_ != better;
  period_ = better ? kShortest : std::min(2 * period_, kLongest);
  calls_ = 0;
}

int64_t Contention::threads(int64_t wanted, double now) {
  if (resting_ > 0 && now > rest_ends_) {
    --resting_;
    if (resting_ > 0) rest_ends_ = now + kShortestRest;
  }
  return std::max<int64_t>(wanted - resting_, 1);
}

// Doing without one of n threads costs 1 / n of the time, so somewhat less than that is forgiven. A
// thread that is late again soon after a rest rests twice as long.
void Contention::note(int64_t threads, double lost, double now) {
  constexpr double kWaking = 200e-6, kMostDebt = 8e-3, kForgiven = 0.6;
  const double elapsed = now - noted_at_;
  noted_at_ = now;
  // One long stall, as when the process was stopped, is no sign of more.
  const double owed =
      std::max(lost - kWaking, 0.0) - kForgiven * elapsed / static_cast<double>(threads);
  debt_ = std::max(debt_ + std::min(owed, kMostDebt / 3), 0.0);
  if (debt_ < kMostDebt) return;
  debt_ = 0;
  ++resting_;
  rest_ = now < rest_ends_ + kLongestRest / 4 ? std::min(2 * rest_, kLongestRest) : kShortestRest;
  rest_ends_ = now + rest_;
}

}  // namespace snn::cpu
