#pragma once

#include <torch/types.h>

namespace snn {

/// Whether LibTorch's CUDA half is loaded, whatever GPUs there are.
bool built_with_cuda();

/// The number of GPUs, at least 1; or an error that says what is missing.
int usable_gpus();

/// `device` with its index, "cuda:0" for "cuda"; or an error that says what is missing.
torch::Device usable_device(torch::Device device);

/// For testing without a GPU: declares that a device type's memory is the host's, so that the
/// device kernels run on it, a thread at a time. Without a type, tensor operations do the work.
void run_kernels_on_host(std::optional<c10::DeviceType> type);

}  // namespace snn
