#pragma once

#include "snn/core/distributed.h"
#include "snn/io/value.h"

// The state that is divided among processes, as shard files. docs/distributed.md has the format.

namespace snn {

/// An entry that is divided with a module, and where a checkpoint keeps it.
struct DividedEntry {
  /// The path of that module.
  std::string module;
  /// The name of the rule that declared it, or "" for the network.
  std::string part;
  StateEntry entry;
};

inline constexpr std::array kDivisionNames = {"whole", "by_neuron", "by_synapse", "wiring"};

/// "state_dict/NAME", "state/NAME" or "parts/PART/NAME".
std::string entry_key(const DividedEntry& divided);
/// The runs of entries that share a module.
std::vector<std::span<const DividedEntry>> by_module(const std::vector<DividedEntry>& entries);
/// Synapses are told apart by their source, delay and target. Throws if one module's entries have
/// state of its synapses, but any of those has been left out.
void require_wiring(std::span<const DividedEntry> entries);

/// Collective: writes this rank's shards beside `path`, and returns what the manifest says of all.
Value write_shards(const std::vector<DividedEntry>& entries, const std::filesystem::path& path,
                   Store& store);
/// Removes the shard files beside `path` that `listing` (or None) does not name.
void remove_old_shards(const Value& listing, const std::filesystem::path& path, Store& store);

/// Reads this rank's share from a manifest's shards, or from a whole checkpoint. It checks all that
/// it will read, and returns the step that changes the entries.
std::function<void()> prepare_share(const std::vector<DividedEntry>& entries, const Value& contents,
                                    const std::filesystem::path& path, Store& store);

/// A manifest with its shards merged into it; anything else as it is.
Value merge_shards(const Value& contents, const std::filesystem::path& path, Store& store);

}  // namespace snn
