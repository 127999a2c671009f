#pragma once

#include "snn/core/options.h"

// What SPAIC's names mean here. The reader and the writer share these tables.
namespace snn::spaic {

/// One of SPAIC's options: ours = factor * theirs, and then divided by dt if `per_step`.
struct Parameter {
  const char *theirs, *ours;
  double fallback;
  double factor = 1;
  bool per_step = false;
};

/// A neuron model or a learner.
struct Kind {
  /// The first is the one that is written.
  std::vector<std::string> names;
  const char* type;
  std::vector<Parameter> parameters;
  /// Our options that SPAIC has no equivalent of.
  Description fixed = Description::object();
  /// SPAIC's options that have no effect in SPAIC.
  std::vector<std::string> inert = {};
  /// Those that have one, but no equivalent here.
  std::vector<std::string> unsupported = {};
};

const std::vector<Kind>& neuron_kinds();
const std::vector<Kind>& learner_kinds();

/// The kind of that name, whatever its case. `what` is for the error.
const Kind& find_kind(const std::vector<Kind>& kinds, const std::string& name, const char* what);

/// Our description for SPAIC's parameters, and the inverse; null if `ours` is not of that kind.
Description to_ours(const Kind& kind, const Description& theirs, double dt);
Description to_theirs(const Kind& kind, const Description& ours, double dt);

/// SPAIC's name for a tensor of a neuron's `state_dict`, given ours.
const std::map<std::string, std::string>& neuron_tensors();

/// Our name for a variable of a neuron of our `type`, and theirs for ours.
std::string state_named(const std::string& theirs, const std::string& type);
std::string variable_named(const std::string& ours, const std::string& type);

/// "demo<net>_block<asb>_cells<neg>" gives "block.cells". A projection is no container here, so its
/// name becomes part of its connections' names.
std::string member_path(std::string_view id);

/// The member that a key of a `.pt` file belongs to, and its variable: "{weight}".
std::pair<std::string, std::string> split_key(const std::string& key);

/// Our delays in steps for theirs in ms, where `longest` is the length of their queue.
Tensor delay_steps(const Tensor& delay_ms, double dt, int64_t longest, int64_t shared_longest);

}  // namespace snn::spaic
