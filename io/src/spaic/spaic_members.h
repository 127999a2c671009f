#pragma once

#include "network_files/blueprint.h"
#include "spaic/spaic_tables.h"

// One entry of a SPAIC file at a time, as our modules.
namespace snn::spaic {

/// What all entries of a file share.
struct Context {
  double dt = 0.1;
  /// The length of a run, which some encoders, decoders and learners depend on.
  int64_t steps = 10;
  /// The entry that is being read.
  std::string entry;
  /// Before November 2022.
  bool legacy = false;
  bool load_weights = true;
  /// The contents of its `.pt` files, by member and variable; and its arrays, by key.
  std::map<std::pair<std::string, std::string>, Value> variables;
  Value arrays = Value::Dict();

  std::optional<Tensor> variable(const std::string& member, const std::string& name) const;
};

/// The steps in a time, as SPAIC rounds them.
int64_t steps_in(double time, double dt);

/// A module, with its tensors and frozen parts named from the module down.
struct Part {
  Description module;
  Value::Dict weights = {};
  std::vector<std::string> frozen = {};
  /// The path of its connection, if it has one that can learn.
  std::optional<std::string> synapses = std::nullopt;
};

/// The value of a key, or `fallback` if it is absent or null.
Description field(const Description& body, const std::string& key, Description fallback = nullptr);
Shape shape_of(const Description& body);
/// The description of one of our modules.
Description typed(const char* type, const Description& options = Description::object());

Part read_group(const Description& body, const std::string& path, const Context& context);
Part read_encoder(const Description& body, const Context& context);
Part read_decoder(const Description& body, const Shape& source, const Context& context);

/// The length of a connection's delay queue, and the longest among the links from its source.
struct Queue {
  int64_t own, shared;
};
int64_t queue_length(const Description& body, double dt);
Part read_connection(const Description& body, const std::string& path, const Shape& source,
                     const Shape& target, Queue queue, const Context& context);

/// SPAIC saves every keyword that it was given, whether it reads it or not. Of the keys that are
/// not `known`, this refuses the `unsupported` ones unless they are off, and warns of the others. A
/// legacy file may have none, since its version may have read them.
void expect_options(const Description& options, const std::vector<std::string>& known,
                    const std::vector<std::string>& unsupported, const Context& context);
/// Our description of a neuron model or learner, with its options checked in that way.
Description read_kind(const Kind& kind, const Description& options, const Context& context);
/// The `coding_param` of a node, without what all nodes take.
Description coding_options(const Description& body);

}  // namespace snn::spaic
