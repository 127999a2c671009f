#pragma once

#include <unordered_map>

#include "dotted.h"
#include "snn/core/distributed.h"

namespace snn {

/// A network with its containers flattened: the modules that do work, and what feeds each.
class Graph {
 public:
  struct Node {
    std::string path;
    Module* module;                            // null for an input from the caller
    std::vector<std::vector<size_t>> sources;  // for each port
    std::optional<int64_t> chosen_lag = {};    // the default delay, where the module has none
    std::optional<size_t> watched = {};        // the source whose state it reads in each step
  };

  /// The pass "flatten".
  explicit Graph(Module& root);

  /// The graph of `root` with its default delays resolved and its modules introduced to each other.
  /// It is kept in `root` until one of those modules changes.
  static const std::shared_ptr<const Graph>& resolved(Module& root);
  /// Tells a network's modules and their rules of their delays, if it can be planned at all.
  static void settle(Module& root);
  /// Tells one module and its rules. A module can be in several graphs, so each call repeats this.
  static void announce(Module& module, std::optional<int64_t> chosen_lag,
                       c10::ArrayRef<Module*> sources);
  /// The planner callbacks of two modules, of which one feeds the other. Returns whether they must
  /// advance in lockstep.
  static bool introduce(Module& source, Module& target);

  /// Adds the nodes of `module`, and names its entry and exit `path`.
  void expand(Module& module, const std::string& path);
  size_t add(const std::string& path, Module* module);
  /// Names a container by the members that take its input and give its output.
  void alias(const std::string& path, const std::string& input, const std::string& output);
  void link(size_t from, const std::string& to, const std::string& port);
  size_t entry(const std::string& path) const { return terminals(path).first; }
  size_t exit(const std::string& path) const { return terminals(path).second; }

  Module& root() const { return *members_.front().first; }
  std::optional<size_t> find(const Module* module) const;
  /// A node's delay in steps.
  int64_t lag(size_t node) const;
  bool is_population(size_t node) const;
  bool is_connection(size_t node) const;
  /// The modules that feed a node's first port; null for an input from the caller.
  std::vector<Module*> feeders(size_t node) const;
  /// For each node, the nodes that it feeds.
  std::vector<std::vector<size_t>> readers() const;

  /// Gives each population and connection its shard.
  void divide(const std::shared_ptr<Communicator>& communicator, const Distribution& distribution);

  std::vector<Node> nodes;

 private:
  const std::pair<size_t, size_t>& terminals(const std::string& path) const;
  bool is_current() const;
  void introduce_all();

  std::unordered_map<std::string, std::pair<size_t, size_t>> terminals_;
  std::unordered_map<const Module*, size_t> positions_;
  std::vector<std::pair<Module*, int64_t>> members_;  // with their revisions; containers first
};

/// The pass "resolve delays": settles `chosen_lag` wherever that is set, as docs/models.md says.
void resolve_delays(Graph& graph);

/// The nodes in the order of a step: each after those whose output of that same step it needs. With
/// `lift`, nothing comes between the nodes of a cycle, so that only those run a step at a time.
std::vector<size_t> step_order(Graph& graph, bool lift);

}  // namespace snn
