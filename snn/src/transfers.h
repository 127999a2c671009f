#pragma once

#include <c10/core/impl/VirtualGuardImpl.h>
#include <torch/types.h>

// The host's side of working beside a GPU.

namespace snn {

/// `values` on `device`. A copy to a GPU goes through pinned memory, so that the host need not wait
/// for the work before it.
inline at::Tensor upload(const at::Tensor& values, torch::Device device) {
  if (!device.is_cuda() || !values.is_cpu()) return values.to(device);
  const at::Tensor pinned = at::empty_like(values, values.options().pinned_memory(true));
  return pinned.copy_(values).to(device, /*non_blocking=*/true);
}

/// Returns when a GPU has done what was queued on its current stream, as a timing needs.
inline void wait_for(torch::Device device) {
  if (device.is_cuda()) c10::impl::VirtualGuardImpl(device.type()).getStream(device).synchronize();
}

}  // namespace snn
