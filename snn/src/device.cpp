#include <ATen/Context.h>
#include <c10/core/impl/VirtualGuardImpl.h>
#include <dlfcn.h>

#include "snn/core/state.h"
#include "usable_device.h"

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

bool built_with_cuda() { return at::detail::getCUDAHooks().isBuilt(); }

torch::Device usable_device(torch::Device device) {
  if (device.is_cuda() && !built_with_cuda()) {
    throw Error(
        "snn was built without CUDA; build it with `./run --cuda`, or with SNN_WITH_CUDA=ON");
  }
  if (device.is_cuda() && !at::hasCUDA()) {
    void* driver = dlopen("libcuda.so.1", RTLD_LAZY);
    if (!driver) throw Error("this machine has no NVIDIA driver; install one, or use the CPU");
    dlclose(driver);
    throw Error(
        "the NVIDIA driver finds no GPU that CUDA 13 can use; see nvidia-smi and "
        "CUDA_VISIBLE_DEVICES");
  }
  if (device.is_cuda() && device.index() >= at::detail::getCUDAHooks().deviceCount()) {
    throw Error("there is no GPU ", device, "; this machine has ",
                int{at::detail::getCUDAHooks().deviceCount()});
  }
  return at::empty({0}, device).device();
}

void run_kernels_on_host(std::optional<c10::DeviceType> type) { host_backed_device = type; }

}  // namespace snn
