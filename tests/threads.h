#pragma once

#include <ATen/Parallel.h>

#include <utility>

#include "cores.h"

namespace snn::test {

/// While it lives, work is divided among so many threads, however few cores this machine has.
class OnThreads {
 public:
  explicit OnThreads(int threads) : cores_(std::exchange(cpu::usable_cores(), threads)) {
    at::set_num_threads(threads);
  }
  OnThreads(const OnThreads&) = delete;
  OnThreads& operator=(const OnThreads&) = delete;
  ~OnThreads() {
    cpu::usable_cores() = cores_;
    at::set_num_threads(threads_);
  }

 private:
  int64_t cores_;
  int threads_ = at::get_num_threads();
};

}  // namespace snn::test
