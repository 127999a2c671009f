#include <c10/core/impl/VirtualGuardImpl.h>

#include "snn/core/state.h"

namespace snn {
namespace {

std::optional<c10::DeviceType> host_backed_device;

}  // namespace

device::Queue Placement::queue() const {
  if (dtype != torch::kFloat32) return {};
  if (device.type() == host_backed_device) return {device::Queue::host};
  if (!device.is_cuda()) return {};
  return {device::Queue::cuda,
          c10::impl::VirtualGuardImpl(device.type()).getStream(device).native_handle()};
}

void run_kernels_on_host(std::optional<c10::DeviceType> type) { host_backed_device = type; }

}  // namespace snn
