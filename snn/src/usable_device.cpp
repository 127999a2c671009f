#include "usable_device.h"

#include <ATen/Context.h>
#include <c10/core/DeviceGuard.h>
#include <dlfcn.h>

#include "architectures.h"
#include "snn/core/error.h"

namespace snn {
namespace {

// The newest CUDA that the driver can run, as 1000 major + 10 minor; 0 without a driver. LibTorch
// has loaded the runtime, but would answer a missing or old driver with only a warning.
std::optional<int> driver_version() {
  const auto ask = reinterpret_cast<int (*)(int*)>(dlsym(RTLD_DEFAULT, "cudaDriverGetVersion"));
  int version = 0;
  return ask && ask(&version) == 0 ? std::optional(version) : std::nullopt;
}

}  // namespace

std::string (*architecture_problem)() = nullptr;

bool built_with_cuda() { return at::detail::getCUDAHooks().isBuilt(); }

int usable_gpus() {
  if (!built_with_cuda()) {
    throw Error(
        "snn was built without CUDA; build it with `./run --cuda`, or with SNN_WITH_CUDA=ON");
  }
  const auto driver = driver_version();
  if (driver == 0) throw Error("this machine has no NVIDIA driver; install one, or use the CPU");
  if (driver && *driver / 1000 < at::detail::getCUDAHooks().versionCUDART() / 1000) {
    throw Error("the NVIDIA driver runs CUDA up to ", *driver / 1000, ".", *driver % 1000 / 10,
                ", but snn needs CUDA 13; install driver 580 or later, or use the CPU");
  }
  if (!at::hasCUDA()) {
    throw Error("the NVIDIA driver finds no GPU; see nvidia-smi and CUDA_VISIBLE_DEVICES");
  }
  return at::detail::getCUDAHooks().deviceCount();
}

torch::Device usable_device(torch::Device device) {
  if (!device.is_cuda()) return at::empty({0}, device).device();
  if (const int gpus = usable_gpus(); device.index() >= gpus) {
    throw Error("there is no GPU ", device, "; this machine has ", gpus, ", so choose cuda:0",
                gpus > 1 ? concat(" to cuda:", gpus - 1) : "");
  }
  const c10::DeviceGuard current(device);
  device = current.current_device();
  const std::string problem = architecture_problem ? architecture_problem() : "";
  if (!problem.empty()) throw Error("the GPU ", device, " ", problem);
  return device;
}

}  // namespace snn
