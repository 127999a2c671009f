// All that the kernels use of Highway's library, which Debian's cross-compiler comes without.

#include <hwy/aligned_allocator.h>
#include <hwy/targets.h>

#include <cstdlib>

namespace hwy {

int64_t SupportedTargets() { return HWY_STATIC_TARGET; }

void* AllocateAlignedBytes(size_t size, AllocPtr /*allocate*/, void* /*context*/) {
  return std::aligned_alloc(HWY_ALIGNMENT, (size / HWY_ALIGNMENT + 1) * HWY_ALIGNMENT);
}

void FreeAlignedBytes(const void* memory, FreePtr /*free*/, void* /*context*/) {
  std::free(const_cast<void*>(memory));
}

}  // namespace hwy
