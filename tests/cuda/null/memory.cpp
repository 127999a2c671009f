// Device memory is a range of addresses that faults at any access. Its bytes are kept elsewhere.
#include "memory.h"

#include <cuda_runtime_api.h>
#include <sys/mman.h>
#include <unistd.h>

#include <csignal>
#include <cstring>
#include <memory>
#include <unordered_set>

#include "ledger.h"

namespace null_cuda {
namespace {

constexpr size_t kAddresses = size_t{1} << 44;  // none is used twice, so that freed ones show
constexpr size_t kSpacing = 512, kTensorAlignment = 64;
constexpr size_t kGpuBytes = size_t{24} << 30;
// The driver stages an upload of at most this size. Other copies with pageable memory wait.
constexpr size_t kStagedBytes = 64 << 10;

struct Allocation {
  size_t size;
  int gpu;
  std::shared_ptr<char> bytes = nullptr;  // null while they are all zero
};

struct Memory {
  char* const base = static_cast<char*>(
      mmap(nullptr, kAddresses, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0));
  size_t used = 128;  // so that no allocation's lowest byte is 0
  std::unordered_set<const void*> freed;
  std::map<const char*, Allocation> device, pinned;
};

Memory& memory() {
  static auto* const all = new Memory;
  return *all;
}

bool is_device_address(const void* address) {
  return reinterpret_cast<uintptr_t>(address) - reinterpret_cast<uintptr_t>(memory().base) <
         kAddresses;
}

// The allocation that holds `size` bytes from `address` on, or null.
std::pair<const char* const, Allocation>* find(std::map<const char*, Allocation>& among,
                                               const void* address, size_t size = 0) {
  const auto* first = static_cast<const char*>(address);
  auto after = among.upper_bound(first);
  if (after == among.begin()) return nullptr;
  auto& found = *--after;
  return first + size <= found.first + found.second.size ? &found : nullptr;
}

void on_fault(int /*signal*/, siginfo_t* fault, void* /*context*/) {
  constexpr std::string_view kMessage = "null CUDA: the host touched device memory\n";
  if (is_device_address(fault->si_addr)) std::ignore = write(2, kMessage.data(), kMessage.size());
}

[[gnu::constructor]] void watch_faults() {
  struct sigaction action = {};
  action.sa_sigaction = on_fault;
  action.sa_flags = SA_SIGINFO | SA_RESETHAND;  // so that the access faults again, and ends it
  sigaction(SIGSEGV, &action, nullptr);
}

// Where the bytes at a host or device address are kept; null if they are in no allocation.
char* bytes_at(const void* address, size_t size) {
  if (!is_device_address(address)) return const_cast<char*>(static_cast<const char*>(address));
  auto* const found = find(memory().device, address, size);
  if (!found) return nullptr;
  auto& bytes = found->second.bytes;
  if (!bytes) bytes.reset(static_cast<char*>(std::calloc(found->second.size, 1)), std::free);
  return bytes.get() + (static_cast<const char*>(address) - found->first);
}

cudaError_t copy(void* to, const void* from, size_t size, cudaStream_t stream) {
  const auto held = lock();
  const bool to_device = is_device_address(to), from_device = is_device_address(from);
  char *const target = bytes_at(to, size), *const source = bytes_at(from, size);
  if (!target || !source) {
    complain("a copy leaves its allocation");
    return cudaErrorInvalidValue;
  }
  std::memmove(target, source, size);
  if (to_device && from_device) {
    note_launch("a copy on the device", stream);
  } else if (to_device || from_device) {
    note_queued("a copy", stream);
    note_transfer(to_device);
    const bool pageable = !find(memory().pinned, to_device ? from : to);
    if (pageable && (from_device || size > kStagedBytes)) note_wait();
  }
  return cudaSuccess;
}

}  // namespace

// A small field and the stale padding behind it can look like a pointer too. So a word counts only
// if it is where a tensor would start, and if its lowest byte cannot be that of a flag.
std::string memory_problem(const void* word) {
  const auto held = lock();
  const auto address = reinterpret_cast<uintptr_t>(word);
  if (address % kTensorAlignment != 0 || address % 256 == 0 || address >> 40 == 0) return "";
  if (memory().freed.contains(word)) return "freed memory";
  if (is_device_address(word)) {
    const auto* const found = find(memory().device, word);
    return found && found->second.gpu != current_gpu() ? "memory of another GPU" : "";
  }
  unsigned char page = 0;
  void* const start = const_cast<char*>(static_cast<const char*>(word)) - address % getpagesize();
  return mincore(start, 1, &page) == 0 && page % 2 == 1 ? "host memory" : "";
}

}  // namespace null_cuda

using namespace null_cuda;

cudaError_t cudaMalloc(void** address, size_t size) {
  const auto held = lock();
  use_current_gpu();
  *address = nullptr;
  if (size == 0) return cudaSuccess;
  if (size > kGpuBytes) return cudaErrorMemoryAllocation;
  char* const first = memory().base + memory().used;
  memory().used += (size / kSpacing + 2) * kSpacing;
  memory().device.emplace(first, Allocation{size, current_gpu()});
  *address = first;
  return cudaSuccess;
}

cudaError_t cudaFree(void* address) {
  const auto held = lock();
  if (memory().device.erase(static_cast<char*>(address)) > 0) memory().freed.insert(address);
  return cudaSuccess;
}

cudaError_t cudaHostAlloc(void** address, size_t size, unsigned /*flags*/) {
  const auto held = lock();
  use_current_gpu();
  const std::shared_ptr<char> bytes(static_cast<char*>(std::malloc(size)), std::free);
  memory().pinned.emplace(bytes.get(), Allocation{size, current_gpu(), bytes});
  *address = bytes.get();
  return cudaSuccess;
}

cudaError_t cudaFreeHost(void* address) {
  const auto held = lock();
  memory().pinned.erase(static_cast<char*>(address));
  return cudaSuccess;
}

cudaError_t cudaMemGetInfo(size_t* available, size_t* total) {
  *available = *total = kGpuBytes;
  return cudaSuccess;
}

cudaError_t cudaPointerGetAttributes(cudaPointerAttributes* attributes, const void* address) {
  const auto held = lock();
  *attributes = {};
  if (find(memory().pinned, address)) attributes->type = cudaMemoryTypeHost;
  if (const auto* const found = find(memory().device, address)) {
    attributes->type = cudaMemoryTypeDevice;
    attributes->device = found->second.gpu;
  }
  return cudaSuccess;
}

cudaError_t cudaMemcpyAsync(void* to, const void* from, size_t size, cudaMemcpyKind /*kind*/,
                            cudaStream_t stream) {
  return copy(to, from, size, stream);
}

cudaError_t cudaMemcpy(void* to, const void* from, size_t size, cudaMemcpyKind /*kind*/) {
  note_wait();
  return copy(to, from, size, nullptr);
}

cudaError_t cudaMemsetAsync(void* address, int /*value*/, size_t /*size*/, cudaStream_t stream) {
  if (const auto problem = memory_problem(address); !problem.empty())
    complain("a fill of " + problem);
  note_launch("a fill", stream);
  return cudaSuccess;
}
