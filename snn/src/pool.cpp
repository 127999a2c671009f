#include "pool.h"

#include <c10/core/impl/alloc_cpu.h>
#include <malloc.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <bit>
#include <fstream>
#include <iomanip>
#include <mutex>
#include <unordered_map>
#include <vector>

#include "snn/core/module.h"

namespace snn {
namespace {

class BufferPool final : public c10::Allocator {
 public:
  explicit BufferPool(bool huge_pages) : huge_pages_(huge_pages) {}

  c10::DataPtr allocate(size_t bytes) override {
    // Eight size classes per octave, so that a block serves requests of nearly its size.
    const size_t grain = std::max<size_t>(std::bit_floor(bytes) / 8, 256);
    const size_t size = (bytes + kSlack + grain - 1) / grain * grain;
    auto [bin, block] = take(size);
    if (!block) {
      void* const memory = c10::alloc_cpu(kHeader + size);
      if (huge_pages_) prefer_huge_pages(memory, size);
      block = new (memory) Block{this, bin, size};
    }
    return {reinterpret_cast<char*>(block) + kHeader, block, give_back, c10::kCPU};
  }

  void copy_data(void* to, const void* from, size_t bytes) const override {
    default_copy_data(to, from, bytes);
  }

  // Frees the idle blocks, and returns their bytes.
  size_t release() {
    const std::scoped_lock lock(mutex_);
    for (auto& [size, bin] : idle_) {
      for (Block* block : std::exchange(bin.blocks, {})) c10::free_cpu(block);
    }
    peak_ = live_;
    return std::exchange(idle_bytes_, 0);
  }

 private:
  struct Bin;
  struct Block {
    BufferPool* pool;
    Bin* bin;
    size_t size;
  };
  struct Bin {
    std::vector<Block*> blocks;
    uint64_t last_use = 0;
  };
  static constexpr size_t kHeader = 64;  // keeps the data aligned
  static constexpr size_t kSlack = 64;   // lets a kernel store a whole vector at the very end

  // The bin of that size, and one of its blocks if it has any.
  std::pair<Bin*, Block*> take(size_t size) {
    const std::scoped_lock lock(mutex_);
    live_ += size;
    peak_ = std::max(peak_, live_);
    Bin& bin = idle_[size];
    bin.last_use = ++uses_;
    if (!bin.blocks.empty()) {
      Block* block = bin.blocks.back();
      bin.blocks.pop_back();
      idle_bytes_ -= size;
      return {&bin, block};
    }
    // Never hold more than twice what was ever in use at once. The least recently used size goes.
    while (idle_bytes_ > 0 && live_ + idle_bytes_ > 2 * peak_) {
      auto& [bytes, oldest] = *std::ranges::min_element(idle_, {}, [](const auto& item) {
        return item.second.blocks.empty() ? UINT64_MAX : item.second.last_use;
      });
      c10::free_cpu(oldest.blocks.back());
      oldest.blocks.pop_back();
      idle_bytes_ -= bytes;
    }
    return {&bin, nullptr};
  }

  static void give_back(void* context) {
    auto* block = static_cast<Block*>(context);
    BufferPool& pool = *block->pool;
    const std::scoped_lock lock(pool.mutex_);
    pool.live_ -= block->size;
    pool.idle_bytes_ += block->size;
    block->bin->blocks.push_back(block);
  }

  bool huge_pages_;
  std::mutex mutex_;
  std::unordered_map<size_t, Bin> idle_;  // by size
  uint64_t uses_ = 0;
  size_t live_ = 0, peak_ = 0, idle_bytes_ = 0;
};

}  // namespace

c10::Allocator& buffer_pool() {
  static auto* pool = new BufferPool(true);  // never destroyed: tensors may outlive main
  return *pool;
}

c10::Allocator& list_pool() {
  static auto* pool = new BufferPool(false);
  return *pool;
}

void return_freed_memory([[maybe_unused]] size_t bytes) {
#ifdef __GLIBC__
  if (bytes > (4 << 20)) malloc_trim(0);
#endif
}

void release_cached_memory() {
  const size_t freed = static_cast<BufferPool&>(buffer_pool()).release() +
                       static_cast<BufferPool&>(list_pool()).release();
  return_freed_memory(freed);
}

void expect_memory(const char* what, double bytes) {
  if (bytes < 1e8) return;
  double available = static_cast<double>(sysconf(_SC_PHYS_PAGES) * sysconf(_SC_PAGESIZE));
  std::ifstream info("/proc/meminfo");
  for (std::string key; info >> key;) {
    if (key == "MemAvailable:" && info >> available) available *= 1024;
  }
  if (bytes <= available) return;
  throw OptionError(
      {}, concat(std::setprecision(3), what, " need ", bytes / 1e9, " GB, but ", available / 1e9,
                 " GB of memory are free; make it smaller, or divide ", "it among more machines"));
}

void prefer_huge_pages(void* untouched, size_t bytes) {
  constexpr size_t kPage = 4096;
  if (bytes < (2 << 20)) return;
  if (std::align(kPage, kPage, untouched, bytes))
    madvise(untouched, bytes / kPage * kPage, MADV_HUGEPAGE);
}

}  // namespace snn
