#include "cpu/scratch.h"

#include <hwy/aligned_allocator.h>

#include <new>
#include <vector>

namespace snn::cpu {
namespace {

struct ScratchStack {
  struct Level {
    hwy::AlignedFreeUniquePtr<char[]> memory;
    int64_t bytes = -1;
  };
  std::vector<Level> levels;
  size_t depth = 0;
};

thread_local ScratchStack scratch_stack;

}  // namespace

void* detail::push_scratch(int64_t bytes) {
  ScratchStack& stack = scratch_stack;
  if (stack.depth == stack.levels.size()) stack.levels.emplace_back();
  auto& level = stack.levels[stack.depth];
  if (bytes > level.bytes) {
    level = {};
    level.memory = hwy::AllocateAligned<char>(bytes + 64);
    if (!level.memory) throw std::bad_alloc();
    level.bytes = bytes;
  }
  ++stack.depth;
  return level.memory.get();
}

void detail::pop_scratch() { --scratch_stack.depth; }

}  // namespace snn::cpu
