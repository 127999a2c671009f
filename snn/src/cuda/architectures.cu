#include "architectures.h"

#include <cuda_runtime.h>

#include "snn/core/error.h"

namespace snn {
namespace {

// Compiled for the same architectures as every other kernel.
__global__ void probe() {}

std::string problem_of_current_gpu() {
  constexpr int kOldest = 75;  // that CUDA 13 supports
  int gpu = 0;
  cudaDeviceProp properties{};
  cudaFuncAttributes attributes{};
  cudaGetDevice(&gpu);
  cudaGetDeviceProperties(&properties, gpu);
  const int architecture = 10 * properties.major + properties.minor;
  const std::string is = concat("has compute capability ", properties.major, ".", properties.minor);
  if (architecture < kOldest) return is + ", but CUDA 13 needs 7.5; use a newer GPU, or the CPU";

  const cudaError_t status = cudaFuncGetAttributes(&attributes, probe);
  if (status == cudaSuccess) return "";
  cudaGetLastError();  // clears it
  if (status != cudaErrorNoKernelImageForDevice && status != cudaErrorInvalidDeviceFunction &&
      status != cudaErrorUnsupportedPtxVersion) {
    return concat("cannot be used (", cudaGetErrorString(status), "); see nvidia-smi");
  }
  return concat(is, ", for which snn has no kernels; build it with -DCMAKE_CUDA_ARCHITECTURES=",
                architecture);
}

[[maybe_unused]] const bool registered = (architecture_problem = problem_of_current_gpu, true);

}  // namespace
}  // namespace snn
