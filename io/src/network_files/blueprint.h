#pragma once

#include <set>

#include "checkpoint/checkpoint_file.h"
#include "snn/io/network_files.h"

namespace snn {

/// What every network file translates to: descriptions, and named tensors.
struct Blueprint {
  Description network, rules = Description::array(), optimizer = nullptr, schedule = nullptr;
  /// The names of the parameters that the optimiser updates; null for all.
  Description optimized = nullptr;
  Value::Dict weights = {};
  /// Whether `weights` must cover the whole `state_dict`, or may leave out what options determine.
  bool complete = false;
  Modes modes = {};
  torch::Dtype dtype = torch::kFloat32;

  Model build() const;
};

/// The rules of a list of descriptions, for `network`. An error's path starts with the index in
/// that list.
std::vector<std::shared_ptr<Rule>> create_rules(const Description& rules, Module& network);

/// The member at a dotted path of a network's description, with the assemblies above it added.
Description& member_at(Description& network, const std::string& path);

/// One number if all are equal, and otherwise nested lists.
Description compact(const Tensor& values);

/// A `Sequential` of stages, or the stage itself if it is alone.
Description chain_of(Description stages);
/// Adds stages around `stage`, which works on vectors, so that it takes and gives `shape`. Returns
/// the whole, and sets `inner` to the path of `stage` in it.
Description on_vectors(Description stage, const Shape& shape, std::string& inner);

/// The first option of a module or rule that is neither at its default nor among `expressed`, or
/// "".
std::string unexpressed_option(const Description& description, const TypeNames& registry,
                               std::set<std::string> expressed);

/// The weights `[out, in]` of a connection between vectors, whatever its storage.
Tensor dense_weights(const Module& connection);

}  // namespace snn
