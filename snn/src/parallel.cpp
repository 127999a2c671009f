#include <ATen/Parallel.h>

#include <algorithm>
#include <atomic>
#include <ctime>
#include <vector>

#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

#include "cores.h"
#include "shares.h"
#include "snn/core/cpu.h"

// LibTorch's BLAS on x86 keeps a thread count of its own. This returns the one before.
extern "C" [[gnu::weak]] int MKL_Set_Num_Threads_Local(
    int);  // NOLINT(readability-identifier-naming)

namespace snn::cpu {
namespace {

#if defined(__x86_64__)
constexpr uint64_t kFlushBits = 0x8040;  // flush-to-zero and denormals-are-zero
uint64_t float_mode() { return _mm_getcsr(); }
void set_float_mode(uint64_t mode) { _mm_setcsr(static_cast<unsigned>(mode)); }
#elif defined(__aarch64__)
constexpr uint64_t kFlushBits = 1 << 24;
uint64_t float_mode() {
  uint64_t mode;
  asm volatile("mrs %0, fpcr" : "=r"(mode));
  return mode;
}
void set_float_mode(uint64_t mode) { asm volatile("msr fpcr, %0" : : "r"(mode)); }
#else
constexpr uint64_t kFlushBits = 0;
uint64_t float_mode() { return 0; }
void set_float_mode(uint64_t) {}
#endif

// For this thread alone, unlike `at::set_num_threads`.
void set_team_size([[maybe_unused]] int threads) {
#ifdef _OPENMP
  omp_set_num_threads(threads);
#endif
}

double seconds_on(clockid_t clock) {
  timespec time{};
  clock_gettime(clock, &time);
  return static_cast<double>(time.tv_sec) + 1e-9 * static_cast<double>(time.tv_nsec);
}

// How long this thread has been running, to within 200 µs. The exact time takes a system call.
double running_time() {
  thread_local double asked_at = 0, answer = 0;
  const double now = seconds_on(CLOCK_MONOTONIC);
  if (now - asked_at > 200e-6) {
    asked_at = now;
    answer = seconds_on(CLOCK_THREAD_CPUTIME_ID);
  }
  return answer + (now - asked_at);
}

}  // namespace

FlushDenormals::FlushDenormals() : previous_(float_mode()) {
  if ((previous_ & kFlushBits) != kFlushBits) set_float_mode(previous_ | kFlushBits);
}

FlushDenormals::~FlushDenormals() {
  if ((previous_ & kFlushBits) != kFlushBits) set_float_mode(previous_);
}

int64_t thread_count() { return std::min<int64_t>(at::get_num_threads(), usable_cores()); }

ThreadCount::ThreadCount(int64_t threads) {
  const int present = at::get_num_threads();
  const auto wanted = static_cast<int>(std::min(threads > 0 ? threads : present, usable_cores()));
  if (wanted == present) return;
  previous_ = present;
  set_team_size(wanted);
  if (MKL_Set_Num_Threads_Local) previous_of_blas_ = MKL_Set_Num_Threads_Local(wanted);
}

ThreadCount::~ThreadCount() {
  if (previous_ == 0) return;
  set_team_size(previous_);
  if (MKL_Set_Num_Threads_Local) MKL_Set_Num_Threads_Local(previous_of_blas_);
}

// The threads are LibTorch's. A pool of our own would compete with those, which spin when idle.
void share_work(int64_t count, int64_t grain, const std::function<void(int64_t, int64_t)>& body) {
  thread_local Contention contention;
  const int64_t wanted =
      at::in_parallel_region() || count <= grain || works_alone() ? 1 : thread_count();
  const double start = wanted > 1 ? seconds_on(CLOCK_MONOTONIC) : 0;
  const int64_t threads =
      wanted > 1 ? std::min(contention.threads(wanted, start), (count + grain - 1) / grain) : 1;
  if (threads == 1) {
    const FlushDenormals flush;
    if (count > 0) body(0, count);
    return;
  }
  thread_local std::vector<Share> storage;
  if (std::ssize(storage) < threads) storage = std::vector<Share>(threads);
  Share* const shares = storage.data();
  // A part costs far less than waking a thread does.
  for (int64_t k = 0; k < threads; ++k)
    shares[k].assign(count * k / threads, count * (k + 1) / threads, (grain + 3) / 4);
  const ThreadCount team(threads);
  std::atomic<double> longest = 0;
  at::parallel_for(0, threads, 1, [&](int64_t thread, int64_t /*end*/) {
    const FlushDenormals flush;
    const double before = running_time();
    for (int64_t k = 0; k < threads; ++k) {
      while (const auto part = shares[(thread + k) % threads].take(k == 0))
        body(part->first, part->second);
    }
    const double ran = running_time() - before;
    for (double known = longest; ran > known && !longest.compare_exchange_weak(known, ran);) {
    }
  });
  const double now = seconds_on(CLOCK_MONOTONIC);
  contention.note(threads, now - start - longest, now);
}

}  // namespace snn::cpu
