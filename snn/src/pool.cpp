#include "pool.h"

#include <c10/core/impl/alloc_cpu.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <bit>
#include <fstream>
#include <iomanip>
#include <mutex>
#include <vector>

#include "snn/core/error.h"

namespace snn {
namespace {

class BufferPool final : public c10::Allocator {
 public:
  explicit BufferPool(bool huge_pages) : huge_pages_(huge_pages) {}

  c10::DataPtr allocate(size_t bytes) override {
    // Eight size classes per octave, so that a block serves requests of nearly its size.
    const size_t grain = std::max<size_t>(std::bit_floor(bytes) / 8, 256);
    const size_t size = (bytes + kSlack + grain - 1) / grain * grain;
    Block* block = take(size);
    if (!block) {
      void* const memory = c10::alloc_cpu(kHeader + size);
      if (huge_pages_) prefer_huge_pages(memory, size);
      block = new (memory) Block{this, size};
    }
    return {reinterpret_cast<char*>(block) + kHeader, block, give_back, c10::kCPU};
  }

  void copy_data(void* to, const void* from, size_t bytes) const override {
    default_copy_data(to, from, bytes);
  }

 private:
  struct Block {
    BufferPool* pool;
    size_t size;
  };
  static constexpr size_t kHeader = 64;  // keeps the data aligned
  static constexpr size_t kSlack = 64;   // lets a kernel store a whole vector at the very end
  static constexpr size_t kMostBlocks = 4096;

  Block* take(size_t size) {
    const std::scoped_lock lock(mutex_);
    live_ += size;
    peak_ = std::max(peak_, live_);
    const auto found = std::find_if(idle_.rbegin(), idle_.rend(),
                                    [&](const Block* block) { return block->size == size; });
    if (found != idle_.rend()) {
      Block* block = *found;
      idle_.erase(std::next(found).base());
      idle_bytes_ -= size;
      return block;
    }
    // Never hold more than twice what was ever in use at once.
    while (!idle_.empty() && (live_ + idle_bytes_ > 2 * peak_ || idle_.size() > kMostBlocks)) {
      idle_bytes_ -= idle_.front()->size;
      c10::free_cpu(idle_.front());
      idle_.erase(idle_.begin());
    }
    return nullptr;
  }

  static void give_back(void* context) {
    auto* block = static_cast<Block*>(context);
    BufferPool& pool = *block->pool;
    const std::scoped_lock lock(pool.mutex_);
    pool.live_ -= block->size;
    pool.idle_bytes_ += block->size;
    pool.idle_.push_back(block);
  }

  bool huge_pages_;
  std::mutex mutex_;
  std::vector<Block*> idle_;  // oldest first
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
