#pragma once

#include "contracts/seeds.h"
#include "snn/core/network.h"

// Random networks of every registered module type. A new type joins through its registered example.

namespace snn::test {

/// The size of every member's input and output.
constexpr int64_t kWidth = 6;
constexpr int64_t kSteps = 6, kBatch = 8;

/// A type's registered example, with its key `type`.
Description example_of(const TypeNames& registry, const std::string& type);

/// Other values that a user might give to an option, judged by its present value and its range.
std::vector<Description> other_values(const AnyOption& option);

/// `module` between whatever it needs in order to map `kWidth` values to `kWidth`, or null if it
/// refuses to be built or to run.
Description as_block(const Description& module);

/// A block of any type, perhaps with other options than its example has.
Description random_block(Seeded& draw);
/// A connection from `kWidth` sources to as many targets, with any kind of delay but 0.
Description random_connection(Seeded& draw);

struct RandomNetwork {
  Network network = nullptr;
  std::vector<std::string> populations, connections;

  /// Blocks joined by connections and links into any port, with branches and cycles, added in a
  /// random order. Some members are torch modules, or composed by hand.
  explicit RandomNetwork(Seeded& draw);

  /// Adds a connection between two of its populations.
  void connect(Seeded& draw, const std::string& from, const std::string& to);
  /// `[steps, batch, kWidth]` for each population that takes input.
  NamedInputs inputs(int64_t steps, int64_t batch) const;
  /// The outputs of all populations of `copy`, which is the network or a copy of it, side by side.
  Tensor run(Module& copy, NamedInputs inputs, std::optional<int64_t> steps = {}) const;
  std::string text() const;
};

inline std::shared_ptr<Module> clone_of(const Module& module) {
  return std::dynamic_pointer_cast<Module>(module.clone());
}

}  // namespace snn::test
