#include "files/mapping.h"

#include <sys/mman.h>
#include <unistd.h>

#include <mutex>

namespace snn {
namespace {

struct Mappings {
  std::mutex mutex;
  std::map<const uint8_t*, size_t> sizes;
};

// A mapping may outlive static objects, so each one holds this too.
std::shared_ptr<Mappings> mappings() {
  static const auto all = std::make_shared<Mappings>();
  return all;
}

}  // namespace

Bytes map_file(int descriptor, size_t size) {
  void* memory = ::mmap(nullptr, size, PROT_READ, MAP_PRIVATE, descriptor, 0);
  if (memory == MAP_FAILED) return {};
  const auto* start = static_cast<const uint8_t*>(memory);
  const auto all = mappings();
  const auto unmap = [all, memory, size](const uint8_t* key) {
    const std::scoped_lock lock(all->mutex);
    all->sizes.erase(key);
    ::munmap(memory, size);
  };
  Bytes bytes({start, unmap}, size);
  const std::scoped_lock lock(all->mutex);
  all->sizes[start] = size;
  return bytes;
}

void release_mapped(const void* data, size_t size) {
  constexpr size_t kWorthIt = 1 << 20;
  if (size < kWorthIt) return;
  const auto* start = static_cast<const uint8_t*>(data);
  const auto all = mappings();
  const std::scoped_lock lock(all->mutex);
  const auto after = all->sizes.upper_bound(start);
  if (after == all->sizes.begin()) return;
  const auto& [first, length] = *std::prev(after);
  const size_t offset = reinterpret_cast<uintptr_t>(start) - reinterpret_cast<uintptr_t>(first);
  if (offset + size > length) return;
  const size_t before = offset % static_cast<size_t>(::sysconf(_SC_PAGESIZE));
  ::madvise(const_cast<uint8_t*>(start - before), before + size, MADV_DONTNEED);
}

}  // namespace snn
