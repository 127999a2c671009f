#pragma once

#include <torch/types.h>

namespace snn {

/// Whether LibTorch's CUDA half is loaded, whatever GPUs there are.
bool built_with_cuda();

/// `device` with its index, "cuda:0" for "cuda"; or an error that says what is missing.
torch::Device usable_device(torch::Device device);

}  // namespace snn
