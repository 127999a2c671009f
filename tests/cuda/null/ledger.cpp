#include "ledger.h"

#include <dlfcn.h>
#include <execinfo.h>

#include <array>
#include <cstdio>
#include <cstdlib>
#include <span>
#include <utility>
#include <vector>

namespace null_cuda {
namespace {

struct Ledger {
  std::recursive_mutex mutex;
  Counts counts;
  std::set<int> contexts;
  std::vector<int> gpu_of_stream;
  std::map<const void*, std::string_view> functions;
};

// Never destroyed, since LibTorch calls the runtime until the very end.
Ledger& ledger() {
  static auto* const all = new Ledger;
  return *all;
}

// Streams are small numbers, so that none looks like memory. 0 to 2 are CUDA's default ones.
constexpr uintptr_t kFirstStream = 16;

// The mangled name of the function at an address, or "". Finding it takes milliseconds.
std::string_view function_at(const void* address) {
  auto [known, added] = ledger().functions.try_emplace(address);
  Dl_info place{};
  if (added && dladdr(address, &place) != 0 && place.dli_sname) known->second = place.dli_sname;
  return known->second;
}

// Whether the call stack is in the executor or the tape's sweep. A module's `prepare` may wait, to
// check what has changed since the last call.
bool inside_a_step() {
  std::array<void*, 256> frames{};
  const int depth = backtrace(frames.data(), frames.size());
  for (const void* frame : std::span(frames).first(depth)) {
    const std::string_view name = function_at(frame);
    if (name.starts_with("_ZN3snn8Executor7prepare")) return false;
    if (name.starts_with("_ZN3snn8Executor") || name.starts_with("_ZN3snn4Tape5sweep")) return true;
  }
  return false;
}

[[gnu::destructor]] void report() {
  if (setting("NULL_CUDA_REPORT", 0) == 0) return;
  const Counts counts = take_counts();
  std::string gpus;
  for (const int gpu : counts.gpus) gpus += " cuda:" + std::to_string(gpu);
  std::fprintf(stderr,
               "used%s: %ld launches (%ld inexact), %ld waits, %ld uploads, %ld downloads\n",
               gpus.c_str(), counts.launches, counts.inexact, counts.waits, counts.uploads,
               counts.downloads);
}

}  // namespace

std::unique_lock<std::recursive_mutex> lock() { return std::unique_lock(ledger().mutex); }

Counts take_counts() {
  const auto held = lock();
  return std::exchange(ledger().counts, {});
}

int setting(const char* name, int fallback) {
  const char* value = std::getenv(name);
  return value ? static_cast<int>(std::strtol(value, nullptr, 10)) : fallback;
}

int& current_gpu() {
  thread_local int gpu = 0;
  return gpu;
}

void use_current_gpu() {
  const auto held = lock();
  ledger().contexts.insert(current_gpu());
  ledger().counts.gpus.insert(current_gpu());
}

bool has_context(int gpu) {
  const auto held = lock();
  return ledger().contexts.contains(gpu);
}

void* new_stream() {
  const auto held = lock();
  use_current_gpu();
  ledger().gpu_of_stream.push_back(current_gpu());
  // NOLINTNEXTLINE(performance-no-int-to-ptr): it is only a name
  return reinterpret_cast<void*>(kFirstStream + ledger().gpu_of_stream.size() - 1);
}

void complain(const std::string& problem) {
  const auto held = lock();
  if (!ledger().counts.complaints.insert(problem).second) return;
  std::fprintf(stderr, "null CUDA: %s\n", problem.c_str());
}

void note_queued(std::string_view what, const void* stream) {
  const auto held = lock();
  use_current_gpu();
  ledger().counts.streams.insert(stream);
  const auto number = reinterpret_cast<uintptr_t>(stream);
  if (number < kFirstStream || ledger().gpu_of_stream.at(number - kFirstStream) == current_gpu()) {
    return;
  }
  complain(std::string(what) + " was queued on a stream of another GPU");
}

void note_launch(const std::string& name, const void* stream, bool inexact) {
  const auto held = lock();
  note_queued(name, stream);
  ++ledger().counts.launches;
  ++ledger().counts.by_name[name];
  ledger().counts.inexact += inexact ? 1 : 0;
}

void note_wait() {
  const auto held = lock();
  ++ledger().counts.waits;
  if (inside_a_step()) complain("the host waited for the GPU inside a step");
}

void note_transfer(bool upload) {
  const auto held = lock();
  ++(upload ? ledger().counts.uploads : ledger().counts.downloads);
}

}  // namespace null_cuda
