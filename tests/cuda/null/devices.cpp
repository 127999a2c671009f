// The driver, the GPUs, their streams and events. Each GPU is an RTX 3090.
#include <cuda_runtime_api.h>

#include "ledger.h"

using namespace null_cuda;

namespace {

int driver_version() { return setting("NULL_CUDA_DRIVER", 13020); }
int architecture() { return setting("NULL_CUDA_ARCHITECTURE", 86); }

cudaDeviceProp properties() {
  cudaDeviceProp gpu{};
  gpu.major = architecture() / 10;
  gpu.minor = architecture() % 10;
  gpu.warpSize = 32;
  gpu.multiProcessorCount = 82;
  gpu.totalGlobalMem = size_t{24} << 30;
  gpu.l2CacheSize = 6 << 20;
  gpu.maxThreadsPerBlock = gpu.maxThreadsDim[0] = gpu.maxThreadsDim[1] = 1024;
  gpu.maxThreadsDim[2] = 64;
  gpu.maxGridSize[0] = 0x7FFFFFFF;
  gpu.maxGridSize[1] = gpu.maxGridSize[2] = 65535;
  gpu.maxThreadsPerMultiProcessor = 1536;
  gpu.maxBlocksPerMultiProcessor = 16;
  gpu.regsPerBlock = gpu.regsPerMultiprocessor = 65536;
  gpu.sharedMemPerBlock = 48 << 10;
  gpu.sharedMemPerBlockOptin = gpu.sharedMemPerMultiprocessor = 99 << 10;
  return gpu;
}

cudaError_t wait() {
  note_wait();
  return cudaSuccess;
}

int succeed() { return 0; }

}  // namespace

cudaError_t cudaDriverGetVersion(int* version) {
  *version = driver_version();
  return cudaSuccess;
}

cudaError_t cudaGetDeviceCount(int* count) {
  *count = driver_version() < 13000 ? 0 : setting("NULL_CUDA_GPUS", 2);
  if (driver_version() < 13000) return cudaErrorInsufficientDriver;
  return *count == 0 ? cudaErrorNoDevice : cudaSuccess;
}

cudaError_t cudaGetDevice(int* gpu) {
  *gpu = current_gpu();
  return cudaSuccess;
}

cudaError_t cudaSetDevice(int gpu) {
  if (gpu < 0 || gpu >= setting("NULL_CUDA_GPUS", 2)) return cudaErrorInvalidDevice;
  current_gpu() = gpu;
  if (!has_context(gpu)) use_current_gpu();
  return cudaSuccess;
}

cudaError_t cudaGetDeviceProperties(cudaDeviceProp* given, int /*gpu*/) {
  *given = properties();
  return cudaSuccess;
}

cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr attribute, int /*gpu*/) {
  const cudaDeviceProp gpu = properties();
  const std::map<cudaDeviceAttr, size_t> known = {
      {cudaDevAttrComputeCapabilityMajor, gpu.major},
      {cudaDevAttrComputeCapabilityMinor, gpu.minor},
      {cudaDevAttrMultiProcessorCount, gpu.multiProcessorCount},
      {cudaDevAttrMaxGridDimX, gpu.maxGridSize[0]},
      {cudaDevAttrMaxSharedMemoryPerBlock, gpu.sharedMemPerBlock},
      {cudaDevAttrMaxSharedMemoryPerBlockOptin, gpu.sharedMemPerBlockOptin}};
  *value = known.contains(attribute) ? static_cast<int>(known.at(attribute)) : 0;
  return cudaSuccess;
}

cudaError_t cudaDeviceCanAccessPeer(int* can, int /*gpu*/, int /*peer*/) {
  *can = 0;
  return cudaSuccess;
}

cudaError_t cudaDeviceGetStreamPriorityRange(int* least, int* greatest) {
  *least = 0;
  *greatest = -3;
  return cudaSuccess;
}

cudaError_t cudaStreamCreateWithPriority(cudaStream_t* stream, unsigned /*flags*/,
                                         int /*priority*/) {
  *stream = static_cast<cudaStream_t>(new_stream());
  return cudaSuccess;
}

cudaError_t cudaStreamIsCapturing(cudaStream_t /*stream*/, cudaStreamCaptureStatus* status) {
  *status = cudaStreamCaptureStatusNone;
  return cudaSuccess;
}

cudaError_t cudaStreamGetCaptureInfo(cudaStream_t stream, cudaStreamCaptureStatus* status,
                                     unsigned long long* /*id*/, cudaGraph_t* /*graph*/,
                                     const cudaGraphNode_t** /*nodes*/,
                                     const cudaGraphEdgeData** /*edges*/, size_t* /*count*/) {
  return cudaStreamIsCapturing(stream, status);
}

cudaError_t cudaThreadExchangeStreamCaptureMode(cudaStreamCaptureMode* /*mode*/) {
  return cudaSuccess;
}

cudaError_t cudaEventCreateWithFlags(cudaEvent_t* event, unsigned /*flags*/) {
  static int only = 0;
  *event = reinterpret_cast<cudaEvent_t>(&only);
  return cudaSuccess;
}

cudaError_t cudaEventRecordWithFlags(cudaEvent_t /*event*/, cudaStream_t stream,
                                     unsigned /*flags*/) {
  note_queued("an event", stream);
  return cudaSuccess;
}

cudaError_t cudaEventRecord(cudaEvent_t event, cudaStream_t stream) {
  return cudaEventRecordWithFlags(event, stream, 0);
}

cudaError_t cudaStreamWaitEvent(cudaStream_t /*stream*/, cudaEvent_t /*event*/,
                                unsigned /*flags*/) {
  return cudaSuccess;
}
cudaError_t cudaEventQuery(cudaEvent_t /*event*/) { return cudaSuccess; }
cudaError_t cudaEventDestroy(cudaEvent_t /*event*/) { return cudaSuccess; }
cudaError_t cudaStreamQuery(cudaStream_t /*stream*/) { return cudaSuccess; }

cudaError_t cudaStreamSynchronize(cudaStream_t /*stream*/) { return wait(); }
cudaError_t cudaEventSynchronize(cudaEvent_t /*event*/) { return wait(); }
cudaError_t cudaDeviceSynchronize() { return wait(); }

cudaError_t cudaGetDriverEntryPointByVersion(const char* /*name*/, void** function,
                                             unsigned /*version*/, unsigned long long /*flags*/,
                                             cudaDriverEntryPointQueryResult* result) {
  *function = reinterpret_cast<void*>(succeed);
  if (result) *result = cudaDriverEntryPointSuccess;
  return cudaSuccess;
}

// The driver's own interface. This library has the driver's name, so LibTorch finds them here.
extern "C" {

int cuInit(unsigned /*flags*/) { return 0; }

int cuDevicePrimaryCtxGetState(int gpu, unsigned* /*flags*/, int* active) {
  *active = has_context(gpu) ? 1 : 0;
  return 0;
}

int cuCtxGetCurrent(void** context) {
  *context = &current_gpu();
  return 0;
}

}  // extern "C"
