#pragma once

#include <cstdint>

#include "snn/core/random.h"

/// Kernels for devices. A kernel is a small struct whose `operator()(thread)` is compiled for CUDA
/// and for the host alike, so that a machine without a GPU can run it over its whole grid.
namespace snn::device {

/// Where a launch goes.
struct Queue {
  enum Kind : uint8_t { none, cuda, host };
  Kind kind = none;
  void* stream = nullptr;
  int gpu = -1;  ///< the one that `stream` belongs to; -1 for the current one

  explicit operator bool() const { return kind != none; }
};

namespace detail {

/// Makes a queue's GPU the current one while it lives, which a launch needs.
class CurrentGpu {
 public:
  explicit CurrentGpu(const Queue& queue);
  CurrentGpu(const CurrentGpu&) = delete;
  CurrentGpu& operator=(const CurrentGpu&) = delete;
  ~CurrentGpu();

 private:
  int previous_ = -1;
};

}  // namespace detail

inline constexpr int kThreadsPerBlock = 256;

/// The launcher that `SNN_COMPILE_KERNEL` in launch.cuh has registered for a kernel, if any.
template <class Kernel>
inline void (*cuda_launcher)(const Kernel& kernel, int64_t threads, void* stream) = nullptr;

template <class Kernel>
bool can_launch(const Queue& queue) {
  return queue.kind == Queue::host || (queue.kind == Queue::cuda && cuda_launcher<Kernel>);
}

/// What one thread of the grid does. The grid is whole blocks, so its last threads are idle.
template <class Kernel>
SNN_INLINE void run_thread(const Kernel& kernel, int64_t threads, int64_t block, int thread) {
  const int64_t index = block * kThreadsPerBlock + thread;
  if (index < threads) kernel(index);
}

inline int64_t blocks_for(int64_t threads) {
  return (threads + kThreadsPerBlock - 1) / kThreadsPerBlock;
}

template <class Kernel>
void launch(const Queue& queue, int64_t threads, const Kernel& kernel) {
  if (threads == 0) return;
  if (queue.kind == Queue::cuda) {
    const detail::CurrentGpu current(queue);
    return cuda_launcher<Kernel>(kernel, threads, queue.stream);
  }
  // Backwards, so that a kernel which relies on the order of its threads fails here too.
  for (int64_t block = blocks_for(threads); block-- > 0;) {
    for (int thread = kThreadsPerBlock; thread-- > 0;) run_thread(kernel, threads, block, thread);
  }
}

}  // namespace snn::device
