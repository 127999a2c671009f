#pragma once

#include <torch/types.h>

namespace snn::test {

/// A device that stands in for a GPU: LibTorch's PrivateUse1 backend over host memory, whose
/// operators fall back to the CPU's. Mixing its tensors with the CPU's is an error, as on a GPU.
torch::Device stand_in_device();

/// Copies between it and the host, and reads of its scalars, so far.
int64_t host_transfers();

/// Leaves it so many bytes beyond those in use, or no limit. Past that it throws as a GPU does.
void set_free_memory(std::optional<size_t> bytes);

}  // namespace snn::test
