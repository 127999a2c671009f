#include <cstring>
#include <iomanip>

#include "snn/core/distributed.h"

namespace snn {
namespace {

// The finaliser of SplitMix64.
uint64_t scramble(uint64_t x) {
  x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9;
  x = (x ^ (x >> 27)) * 0x94D049BB133111EB;
  return x ^ (x >> 31);
}

// The sum over an entry's values of a hash of each with its place in the whole network.
uint64_t digest(const StateEntry& entry) {
  Tensor value = entry.get().cpu();
  if (value.numel() == 0 || entry.division.kind == Division::wiring) return 0;
  const bool divisible = entry.division.kind != Division::whole;
  value = divisible ? value.movedim(entry.division.axis, 0) : value.unsqueeze(0);
  if (value.dim() > 1) value = value.contiguous();
  const int64_t length = value.numel() / value.size(0), size = value.element_size();
  const int64_t stride = value.dim() > 1 ? length : value.stride(0);  // 0 for a shared weight
  const auto* bytes = static_cast<const char*>(value.const_data_ptr());
  uint64_t name = 0, sum = 0;
  for (const char letter : entry.name) name = scramble(name + letter);
  const auto add = [&](int64_t row, uint64_t key) {
    key = scramble(name + key);
    for (int64_t k = 0; k < length; ++k) {
      uint64_t bits = 0;
      const char* const from = bytes + (row * stride + k) * size;
      size == 4   ? std::memcpy(&bits, from, 4)  // a copy of known size is one instruction
      : size == 2 ? std::memcpy(&bits, from, 2)
                  : std::memcpy(&bits, from, std::min<size_t>(size, 8));
      sum += scramble(scramble(key + k) ^ bits);
    }
  };
  if (entry.division.kind == Division::by_synapse) {
    entry.owner->visit_synapses(add);
    return sum;
  }
  const Part* part = divisible && entry.owner ? entry.owner->part().get() : nullptr;
  for (int64_t row = 0; row < value.size(0); ++row) add(row, part ? part->ids[row] : row);
  return sum;
}

}  // namespace

std::string state_hash(const std::vector<StateEntry>& entries) {
  std::shared_ptr<Communicator> ranks;
  uint64_t shared = 0, own = 0;
  for (const auto& entry : entries) {
    const bool divided =
        entry.division.kind != Division::whole && entry.owner && entry.owner->part();
    if (divided) ranks = entry.owner->part()->communicator;
    (divided ? own : shared) += digest(entry);
  }
  if (ranks) {
    for (const auto& text : ranks->gather(std::to_string(own))) shared += std::stoull(text);
  }
  return concat(std::hex, std::setfill('0'), std::setw(16), shared);
}

}  // namespace snn
