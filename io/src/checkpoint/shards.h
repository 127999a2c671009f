#pragma once

#include "snn/core/distributed.h"
#include "snn/io/value.h"

// State that is partitioned among processes, as shard files. docs/checkpoints.md has the format.

namespace snn {

/// A state entry that is partitioned with its module's neurons, and its key in a checkpoint.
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
/// Groups consecutive entries by their module.
std::vector<std::span<const DividedEntry>> by_module(const std::vector<DividedEntry>& entries);
/// A synapse is identified by its source, delay and target. Throws if a module's entries include
/// per-synapse state, but one of those three is ignored.
void require_wiring(std::span<const DividedEntry> entries);

/// The file beside which a manifest's shards go: on a file system, that which a link leads to.
std::filesystem::path manifest_behind(const std::filesystem::path& path, Store& store);

/// Collective: writes this rank's shards beside `path`, and returns the manifest's listing of all
/// ranks' shards.
Value write_shards(const std::vector<DividedEntry>& entries, const std::filesystem::path& path,
                   Store& store);
/// Removes the shard files beside `path` that neither `listing` (or None) nor a copy of an
/// earlier manifest in the same folder names.
void remove_old_shards(const Value& listing, const std::filesystem::path& path, Store& store);

/// Reads this rank's partition from a manifest's shards, or from a whole checkpoint. It checks all
/// that it will read, and returns the step that changes the entries.
std::function<void()> prepare_share(const std::vector<DividedEntry>& entries, const Value& contents,
                                    const std::filesystem::path& path, Store& store);

/// A manifest with its shards merged into it; anything else as it is.
Value merge_shards(const Value& contents, const std::filesystem::path& path, Store& store);

}  // namespace snn
