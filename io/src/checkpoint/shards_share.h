#pragma once

#include "snn/core/module.h"
#include "snn/io/value.h"

namespace snn {

/// A tensor that has a shape and a dtype, and takes no memory.
Tensor form_of(c10::IntArrayRef shape, torch::Dtype dtype);

struct SavedEntry {
  std::string key;
  Division division;
  /// Its dtype and shape, except for the partitioned axis. Undefined if it was empty.
  Tensor form = {};
};

/// Some neurons of a module, and the pieces that hold their state.
struct SavedBlock {
  Tensor ids;
  std::vector<std::function<Value()>> pieces = {};
};

struct SavedModule {
  int64_t neurons;
  std::vector<SavedEntry> entries = {};
  std::vector<SavedBlock> blocks = {};
};

/// Gathers the state of one rank's neurons of a module from the saved blocks, in two passes: the
/// constructor validates the blocks and counts synapses, and `fill` copies the values.
class ShareReader {
 public:
  ShareReader(SavedModule module, const std::vector<int64_t>& ids);

  const std::vector<SavedEntry>& entries() const { return saved_.entries; }
  /// The dtype and shape of entry k in this share.
  Tensor form(size_t k) const;
  /// `into` are CPU tensors of those forms; contiguous where they run over synapses.
  void fill(const std::vector<Tensor>& into) const;

 private:
  struct Block {
    size_t index;
    std::vector<int32_t> places;  // each neuron's index on this rank, or -1
  };
  struct Wiring {
    Tensor offsets, targets;
    int64_t first, sources;
    const int64_t* start;
    const int32_t* target;
  };

  void choose_blocks(const std::vector<int64_t>& ids);
  template <class Visit>
  void for_each_piece(const Visit& visit) const;
  Wiring wiring_of(const Value& piece) const;
  void fill_synapses(const Value& piece, const Block& block, const std::vector<Tensor>& into,
                     std::vector<int64_t>& next) const;
  void sort_synapses(const std::vector<Tensor>& into) const;

  SavedModule saved_;
  int64_t count_;
  std::optional<size_t> offsets_, targets_, delays_;
  std::vector<Block> blocks_;
  std::vector<int64_t> starts_;  // offset of each source's synapses on this rank
};

}  // namespace snn
