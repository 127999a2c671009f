// Where device kernels are launched.
#include <c10/core/impl/VirtualGuardImpl.h>

#include "snn/core/state.h"
#include "usable_device.h"

namespace snn {
namespace {

std::optional<c10::DeviceType> host_backed_device;

torch::Device gpu_at(int index) { return {torch::kCUDA, static_cast<c10::DeviceIndex>(index)}; }

}  // namespace

device::Queue Placement::queue() const {
  if (dtype != torch::kFloat32) return {};
  if (device.type() == host_backed_device) return {device::Queue::host};
  if (!device.is_cuda()) return {};
  const c10::Stream stream = c10::impl::VirtualGuardImpl(device.type()).getStream(device);
  return {device::Queue::cuda, stream.native_handle(), stream.device_index()};
}

device::detail::CurrentGpu::CurrentGpu(const Queue& queue) {
  if (queue.gpu < 0) return;
  const auto before = c10::impl::VirtualGuardImpl(torch::kCUDA).exchangeDevice(gpu_at(queue.gpu));
  if (before != gpu_at(queue.gpu)) previous_ = static_cast<unsigned char>(before.index());
}

device::detail::CurrentGpu::~CurrentGpu() {
  if (previous_ < 0) return;
  c10::impl::VirtualGuardImpl(torch::kCUDA).uncheckedSetDevice(gpu_at(previous_));
}

void run_kernels_on_host(std::optional<c10::DeviceType> type) { host_backed_device = type; }

}  // namespace snn
