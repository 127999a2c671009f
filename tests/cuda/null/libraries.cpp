// cuBLAS and cuDNN, the latter through the interface that TORCH_CUDNN_V8_API_DISABLED=1 selects.
// Their headers need not be installed: each function declares its parameters only up to the last
// one that it reads.
#include <array>

#include "ledger.h"

using namespace null_cuda;

namespace {

// A library's handle, or any of its descriptors.
struct Object {
  int gpu = current_gpu();
  void* stream = nullptr;
  bool tf32 = false, doubles = false;
};

int create(Object** object) {
  *object = new Object;
  return 0;
}

int work(const char* name, const Object* handle, bool inexact = false) {
  if (handle->gpu != current_gpu()) complain(std::string(name) + " got a handle of another GPU");
  note_launch(name, handle->stream, inexact || handle->tf32);
  return 0;
}

// cudnnConvolutionFwdAlgoPerf_t, and its twins for the backward passes.
struct Algorithm {
  int number, status;
  float time;
  size_t workspace;
  int deterministic, math_type;
  std::array<int, 3> reserved;
};

constexpr int kAtomicAlgorithm = 0, kOrderedAlgorithm = 1;
constexpr int kCudnnDouble = 1, kCudnnFmaMath = 3, kCublasTf32Math = 3;

// As on a real GPU, the fastest one of a backward pass is not deterministic.
int offer(const Object* convolution, int* count, Algorithm* algorithms, bool has_atomic) {
  const int math = convolution->tf32 ? 0 : kCudnnFmaMath;
  *count = 0;
  if (has_atomic) algorithms[(*count)++] = {kAtomicAlgorithm, 0, 1, 0, 0, math, {}};
  algorithms[(*count)++] = {kOrderedAlgorithm, 0, 2, 0, 1, math, {}};
  return 0;
}

}  // namespace

#define IGNORED(name) \
  int name() { return 0; }
#define CREATES(name) \
  int name(Object** object) { return create(object); }
#define DESTROYS(name)       \
  int name(Object* object) { \
    delete object;           \
    return 0;                \
  }
#define SETS_STREAM(name)                  \
  int name(Object* handle, void* stream) { \
    handle->stream = stream;               \
    return 0;                              \
  }
#define MULTIPLIES(name) \
  int name(Object* handle) { return work(#name, handle); }
#define CONVOLVES(pass, has_atomic)                                                            \
  int cudnnGetConvolution##pass##Algorithm_v7(void*, void*, void*, Object* convolution, void*, \
                                              int, int* count, Algorithm* algorithms) {        \
    return offer(convolution, count, algorithms, has_atomic);                                  \
  }                                                                                            \
  int cudnnGetConvolution##pass##WorkspaceSize(void*, void*, void*, void*, void*, int,         \
                                               size_t* bytes) {                                \
    *bytes = 0;                                                                                \
    return 0;                                                                                  \
  }                                                                                            \
  int cudnnConvolution##pass(Object* handle, void*, void*, void*, void*, void*,                \
                             Object* convolution, int algorithm) {                             \
    return work("cudnnConvolution" #pass, handle,                                              \
                convolution->tf32 || algorithm == kAtomicAlgorithm);                           \
  }

extern "C" {

CREATES(cublasCreate_v2)
DESTROYS(cublasDestroy_v2)
SETS_STREAM(cublasSetStream_v2)
IGNORED(cublasSetWorkspace_v2)
IGNORED(cublasSetPointerMode_v2)
IGNORED(cublasGetPointerMode_v2)
IGNORED(cublasSetSmCountTarget)
MULTIPLIES(cublasSgemm_v2)
MULTIPLIES(cublasSgemmEx)
MULTIPLIES(cublasGemmEx)
MULTIPLIES(cublasDgemm_v2)
MULTIPLIES(cublasSgemv_v2)
MULTIPLIES(cublasDgemv_v2)
MULTIPLIES(cublasSdot_v2)
MULTIPLIES(cublasSgemmStridedBatched)
MULTIPLIES(cublasDgemmStridedBatched)
MULTIPLIES(cublasGemmStridedBatchedEx)

int cublasSetMathMode(Object* handle, int mode) {
  handle->tf32 = mode == kCublasTf32Math;
  return 0;
}

int cublasGetMathMode(Object* handle, int* mode) {
  *mode = handle->tf32 ? kCublasTf32Math : 0;
  return 0;
}

CREATES(cublasLtMatmulDescCreate)
CREATES(cublasLtMatrixLayoutCreate)
CREATES(cublasLtMatmulPreferenceCreate)
DESTROYS(cublasLtMatmulDescDestroy)
DESTROYS(cublasLtMatrixLayoutDestroy)
DESTROYS(cublasLtMatmulPreferenceDestroy)
IGNORED(cublasLtMatmulDescSetAttribute)
IGNORED(cublasLtMatrixLayoutSetAttribute)
IGNORED(cublasLtMatmulPreferenceSetAttribute)

int cublasLtMatmulAlgoGetHeuristic(void*, void*, void*, void*, void*, void*, void*, int, void*,
                                   int* count) {
  *count = 1;
  return 0;
}

int cublasLtMatmul(void*, void*, void*, void*, void*, void*, void*, void*, void*, void*, void*,
                   void*, void*, void*, size_t, void* stream) {
  note_launch("cublasLtMatmul", stream);
  return 0;
}

size_t cudnnGetVersion() { return 92801; }
CREATES(cudnnCreate)
CREATES(cudnnCreateTensorDescriptor)
CREATES(cudnnCreateFilterDescriptor)
CREATES(cudnnCreateConvolutionDescriptor)
DESTROYS(cudnnDestroyTensorDescriptor)
DESTROYS(cudnnDestroyFilterDescriptor)
DESTROYS(cudnnDestroyConvolutionDescriptor)
SETS_STREAM(cudnnSetStream)
IGNORED(cudnnSetTensorNdDescriptor)
IGNORED(cudnnSetFilterNdDescriptor)
IGNORED(cudnnSetConvolutionGroupCount)
CONVOLVES(Forward, false)
CONVOLVES(BackwardData, true)
CONVOLVES(BackwardFilter, true)

int cudnnSetConvolutionNdDescriptor(Object* convolution, int, void*, void*, void*, int, int dtype) {
  convolution->doubles = dtype == kCudnnDouble;
  return 0;
}

int cudnnSetConvolutionMathType(Object* convolution, int type) {
  convolution->tf32 = type != kCudnnFmaMath && !convolution->doubles;
  return 0;
}

}  // extern "C"
