#include "stand_in_device.h"

#include <ATen/EmptyTensor.h>
#include <ATen/detail/PrivateUse1HooksInterface.h>
#include <ATen/native/CPUFallback.h>
#include <ATen/ops/_reshape_alias_native.h>
#include <ATen/ops/as_strided_native.h>
#include <ATen/ops/unfold_native.h>
#include <ATen/ops/view_native.h>
#include <c10/core/impl/alloc_cpu.h>
#include <c10/util/ScopeExit.h>
#include <torch/library.h>

namespace snn::test {
namespace {

constexpr auto kStandIn = c10::DeviceType::PrivateUse1;
int64_t transfers = 0;
size_t used = 0, capacity = SIZE_MAX;
thread_local int inside_operator = 0;  // whose own copies are no transfers of the library's

struct HostMemory : c10::Allocator {
  struct Block {
    void* data;
    size_t bytes;
  };

  c10::DataPtr allocate(size_t bytes) override {
    TORCH_CHECK_WITH(OutOfMemoryError, bytes <= capacity - used,
                     "Stand-in out of memory. Tried to allocate ", bytes, " bytes.");
    auto* block = new Block{c10::alloc_cpu(bytes), bytes};
    used += bytes;
    return {block->data, block, release, {kStandIn, 0}};
  }
  static void release(void* context) {
    const std::unique_ptr<Block> block(static_cast<Block*>(context));
    c10::free_cpu(block->data);
    used -= block->bytes;
  }
  void copy_data(void* to, const void* from, size_t bytes) const override {
    default_copy_data(to, from, bytes);
  }
} host_memory;

struct StandInHooks : at::PrivateUse1HooksInterface {
  bool hasPrimaryContext(c10::DeviceIndex /*index*/) const override { return true; }
};

at::Tensor on_host(const at::Tensor& x) {
  if (!x.defined() || x.is_cpu()) return x;
  return at::from_blob(x.data_ptr(), x.sizes(), x.strides(), x.options().device(at::kCPU));
}

at::Tensor allocate_strided(c10::IntArrayRef sizes, c10::IntArrayRef strides,
                            std::optional<at::ScalarType> dtype, std::optional<at::Layout>,
                            std::optional<at::Device>, std::optional<bool>) {
  return at::detail::empty_strided_generic(sizes, strides, &host_memory,
                                           c10::DispatchKeySet(c10::DispatchKey::PrivateUse1),
                                           c10::dtype_or_default(dtype));
}

at::Tensor allocate(c10::IntArrayRef sizes, std::optional<at::ScalarType> dtype,
                    std::optional<at::Layout>, std::optional<at::Device>, std::optional<bool>,
                    std::optional<at::MemoryFormat> format) {
  return at::detail::empty_generic(sizes, &host_memory,
                                   c10::DispatchKeySet(c10::DispatchKey::PrivateUse1),
                                   c10::dtype_or_default(dtype), format);
}

const at::Tensor& reallocate(const at::Tensor& self, c10::IntArrayRef sizes,
                             std::optional<at::MemoryFormat> format) {
  if (self.sizes() == sizes) return self;
  const at::Tensor fresh = at::empty(sizes, self.options(), format);
  self.unsafeGetTensorImpl()->set_storage_keep_dtype(fresh.storage());
  self.unsafeGetTensorImpl()->set_sizes_and_strides(fresh.sizes(), fresh.strides(), 0);
  return self;
}

at::Tensor copy_from(const at::Tensor& from, const at::Tensor& to, bool /*non_blocking*/) {
  transfers += !inside_operator && from.is_cpu() != to.is_cpu();
  on_host(to).copy_(on_host(from));
  return to;
}

at::Tensor copy_and_resize(const at::Tensor& from, const at::Tensor& to) {
  return copy_from(from, reallocate(to, from.sizes(), {}), false);
}

at::Scalar read_scalar(const at::Tensor& self) {
  transfers += !inside_operator;
  return on_host(self).item();
}

// Its schema hides that it updates the running statistics, so the fallback would lose them.
std::tuple<at::Tensor, at::Tensor, at::Tensor> normalise_batch(
    const at::Tensor& x, const std::optional<at::Tensor>& weight,
    const std::optional<at::Tensor>& bias, const std::optional<at::Tensor>& mean,
    const std::optional<at::Tensor>& var, bool training, double momentum, double eps) {
  ++inside_operator;
  const auto leave = c10::make_scope_exit([] { --inside_operator; });
  const auto [y, first, second] =
      at::native_batch_norm(on_host(x), on_host(*weight), on_host(*bias), on_host(*mean),
                            on_host(*var), training, momentum, eps);
  return {y.to(x.device()), first.to(x.device()), second.to(x.device())};
}

void run_on_cpu(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  for (const auto& argument : torch::jit::last(stack, op.schema().arguments().size())) {
    TORCH_CHECK(inside_operator || !argument.isTensor() || !argument.toTensor().defined() ||
                    !argument.toTensor().is_cpu() || argument.toTensor().dim() == 0,
                op.schema().name(), " got tensors on two devices");
  }
  ++inside_operator;
  const auto leave = c10::make_scope_exit([] { --inside_operator; });
  at::native::cpu_fallback(op, stack);
}

void install() {
  c10::register_privateuse1_backend("standin");
  c10::impl::registerDeviceGuard(kStandIn, new c10::impl::NoOpDeviceGuardImpl<kStandIn>);
  at::RegisterPrivateUse1HooksInterface(new StandInHooks);
  c10::SetAllocator(kStandIn, &host_memory);
  static auto all = MAKE_TORCH_LIBRARY_IMPL(_, PrivateUse1);
  all.fallback(torch::CppFunction::makeFromBoxedFunction<&run_on_cpu>());
  static auto aten = MAKE_TORCH_LIBRARY_IMPL(aten, PrivateUse1);
  aten.impl("empty.memory_format", &allocate);
  aten.impl("empty_strided", &allocate_strided);
  aten.impl("resize_", &reallocate);
  aten.impl("_copy_from", &copy_from);
  aten.impl("_copy_from_and_resize", &copy_and_resize);
  aten.impl("_local_scalar_dense", &read_scalar);
  aten.impl("as_strided", &at::native::as_strided_tensorimpl);
  aten.impl("native_batch_norm", &normalise_batch);
  aten.impl("unfold", &at::native::unfold);
  aten.impl("view", &at::native::view);
  aten.impl("_reshape_alias", &at::native::_reshape_alias);
  for (const char* name : {"convolution", "convolution_backward", "native_layer_norm"}) {
    aten.impl(name, torch::CppFunction::makeFromBoxedFunction<&run_on_cpu>());
  }
  // CUDA tensors may take the place of CPU ones in `set_data`, and so may these.
  static auto autograd = MAKE_TORCH_LIBRARY_IMPL(aten, AutogradPrivateUse1);
  for (torch::Library* library : {&aten, &autograd}) {
    library->impl("_has_compatible_shallow_copy_type",
                  [](const at::Tensor&, const at::Tensor&) { return true; });
  }
}

}  // namespace

torch::Device stand_in_device() {
  [[maybe_unused]] static const bool installed = (install(), true);
  return {kStandIn, 0};
}

int64_t host_transfers() { return transfers; }

void set_free_memory(std::optional<size_t> bytes) { capacity = bytes ? used + *bytes : SIZE_MAX; }

}  // namespace snn::test
