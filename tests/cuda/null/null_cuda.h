#pragma once

#include <cstdint>
#include <map>
#include <set>
#include <string>

/// A CUDA runtime, cuBLAS and cuDNN with two GPUs that compute nothing. Loaded before LibTorch, it
/// lets the real host code run: argument checks, allocation and the choice of kernels. Copies are
/// real, and all other device memory is zero, so results mean nothing.
///
/// It complains on standard error, in lines that start with "null CUDA:", of
///
///  - a launch of a kernel that does not exist, or with a grid or block that no GPU takes;
///  - a stream or a library's handle that belongs to another GPU than the current one;
///  - a kernel of ours that is given host memory, freed memory, or memory of another GPU;
///  - a copy that leaves its allocation;
///  - a wait for the GPU inside a step or a backward sweep;
///  - the host touching device memory, which also ends the process.
///
/// The environment can set NULL_CUDA_DRIVER (as 13020; 0 for none), NULL_CUDA_GPUS,
/// NULL_CUDA_ARCHITECTURE (as 86), and NULL_CUDA_NO_KERNELS=1 if there is no code for that. With
/// NULL_CUDA_REPORT=1 it prints its counts at the end.
namespace null_cuda {

struct Counts {
  /// Kernels, calls of cuBLAS and cuDNN, fills, and copies within a GPU.
  int64_t launches = 0;
  std::map<std::string, int64_t> by_name;
  /// Launches that may give other bits next time, or that round to TF32.
  int64_t inexact = 0;
  int64_t waits = 0, uploads = 0, downloads = 0;
  /// The GPUs and streams that were used.
  std::set<int> gpus;
  std::set<const void*> streams;
  std::set<std::string> complaints;
};

/// What has happened since the last call.
Counts take_counts();

}  // namespace null_cuda
