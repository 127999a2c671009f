// Registering and launching kernels.
#include <cuda_runtime_api.h>
#include <cxxabi.h>

#include <algorithm>
#include <array>
#include <cstring>
#include <memory>
#include <unordered_map>
#include <utility>

#include "ledger.h"
#include "memory.h"

namespace null_cuda {
namespace {

struct Configuration {
  dim3 grid, block;
  size_t shared_bytes;
  cudaStream_t stream;
};

thread_local Configuration pushed;
thread_local cudaError_t last_error = cudaSuccess;

// The mangled name of each kernel, by its function on the host.
std::unordered_map<const void*, const char*>& kernels() {
  static auto* const all = new std::unordered_map<const void*, const char*>;
  return *all;
}

// Without the types of its parameters.
const std::string& readable(const char* mangled) {
  static auto* const names = new std::unordered_map<const char*, std::string>;
  std::string& name = (*names)[mangled];
  if (!name.empty()) return name;
  const std::unique_ptr<char, void (*)(void*)> text(
      abi::__cxa_demangle(mangled, nullptr, nullptr, nullptr), std::free);
  name = text ? text.get() : mangled;
  if (name.starts_with("void ")) name.erase(0, 5);
  if (const size_t end = name.rfind(">("); end != std::string::npos) name.resize(end + 1);
  return name;
}

bool fits_a_gpu(const Configuration& launch) {
  const auto& [grid, block, shared_bytes, stream] = launch;
  const uint64_t threads = uint64_t{block.x} * block.y * block.z;
  return grid.x >= 1 && grid.x <= 0x7FFFFFFF && grid.y >= 1 && grid.y <= 65535 && grid.z >= 1 &&
         grid.z <= 65535 && threads >= 1 && threads <= 1024 && block.z <= 64 &&
         shared_bytes <= 99 << 10;
}

// LibTorch's kernels that add with atomic operations, in whatever order their threads arrive.
bool has_atomics(const std::string& name) {
  return std::ranges::any_of(std::array{"indexFunc", "ReduceAdd", "ReduceMaximum", "atomic"},
                             [&](const char* word) { return name.find(word) != name.npos; });
}

// Our kernels are `run_grid<Kernel, bytes>`, and take one struct of that size.
void check_argument(const std::string& name, void** arguments) {
  if (!name.starts_with("snn::device::run_grid<")) return;
  const size_t size = std::stoul(name.substr(name.rfind(' ')));
  // A neuron's starts with its model, which is mostly empty and so all padding.
  const size_t first = name.find("<snn::device::Neuron") != name.npos ? sizeof(void*) : 0;
  for (size_t at = first; at + sizeof(void*) <= size; at += sizeof(void*)) {
    const void* word = nullptr;
    std::memcpy(&word, static_cast<const char*>(arguments[0]) + at, sizeof(word));
    const std::string problem = memory_problem(word);
    if (!problem.empty())
      complain(name + " was given " + problem + " at byte " + std::to_string(at));
  }
}

cudaError_t launch(const void* function, const Configuration& configuration, void** arguments) {
  const auto held = lock();
  const auto kernel = kernels().find(function);
  if (kernel == kernels().end()) {
    complain("a launch of a kernel that does not exist");
    return last_error = cudaErrorInvalidDeviceFunction;
  }
  const std::string& name = readable(kernel->second);
  if (!fits_a_gpu(configuration)) {
    complain(name + " was launched with a grid or block that no GPU takes");
    return last_error = cudaErrorInvalidConfiguration;
  }
  check_argument(name, arguments);
  note_launch(name, configuration.stream, has_atomics(name));
  return cudaSuccess;
}

}  // namespace
}  // namespace null_cuda

using namespace null_cuda;

// What nvcc's generated code calls.
extern "C" {

void** __cudaRegisterFatBinary(void* /*binary*/) {
  static void* handle = nullptr;
  return &handle;
}
void __cudaRegisterFatBinaryEnd(void** /*handle*/) {}
void __cudaUnregisterFatBinary(void** /*handle*/) {}
void __cudaRegisterVar(void** /*handle*/) {}

void __cudaRegisterFunction(void** /*handle*/, const char* function, const char* name) {
  const auto held = lock();
  kernels()[function] = name;
}

cudaError_t __cudaGetKernel(const void** kernel, const void* function) {
  *kernel = function;
  return cudaSuccess;
}

unsigned __cudaPushCallConfiguration(dim3 grid, dim3 block, size_t shared, cudaStream_t stream) {
  pushed = {grid, block, shared, stream};
  return 0;
}

cudaError_t __cudaPopCallConfiguration(dim3* grid, dim3* block, size_t* shared,
                                       cudaStream_t* stream) {
  std::tie(*grid, *block, *shared, *stream) =
      std::tie(pushed.grid, pushed.block, pushed.shared_bytes, pushed.stream);
  return cudaSuccess;
}

cudaError_t __cudaLaunchKernel(const void* function, dim3 grid, dim3 block, void** arguments,
                               size_t shared, cudaStream_t stream) {
  return launch(function, {grid, block, shared, stream}, arguments);
}

}  // extern "C"

cudaError_t cudaLaunchKernel(const void* function, dim3 grid, dim3 block, void** arguments,
                             size_t shared, cudaStream_t stream) {
  return launch(function, {grid, block, shared, stream}, arguments);
}

cudaError_t cudaLaunchKernelExC(const cudaLaunchConfig_t* given, const void* function,
                                void** arguments) {
  return launch(function, {given->gridDim, given->blockDim, given->dynamicSmemBytes, given->stream},
                arguments);
}

cudaError_t cudaGetLastError() { return std::exchange(last_error, cudaSuccess); }
cudaError_t cudaPeekAtLastError() { return last_error; }

cudaError_t cudaFuncGetAttributes(cudaFuncAttributes* attributes, const void* /*function*/) {
  *attributes = {};
  attributes->ptxVersion = attributes->binaryVersion = 86;
  attributes->maxThreadsPerBlock = 1024;
  use_current_gpu();
  const bool built = setting("NULL_CUDA_NO_KERNELS", 0) == 0;
  return built ? cudaSuccess : last_error = cudaErrorNoKernelImageForDevice;
}

cudaError_t cudaFuncSetAttribute(const void* /*function*/, cudaFuncAttribute /*attribute*/,
                                 int /*value*/) {
  return cudaSuccess;
}

cudaError_t cudaOccupancyMaxActiveBlocksPerMultiprocessor(int* blocks, const void* /*function*/,
                                                          int /*threads*/, size_t /*shared*/) {
  *blocks = 4;
  return cudaSuccess;
}

cudaError_t cudaOccupancyMaxActiveBlocksPerMultiprocessorWithFlags(int* blocks,
                                                                   const void* function,
                                                                   int threads, size_t shared,
                                                                   unsigned /*flags*/) {
  return cudaOccupancyMaxActiveBlocksPerMultiprocessor(blocks, function, threads, shared);
}
