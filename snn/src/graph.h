#pragma once

#include <map>

#include "dotted.h"
#include "snn/core/distributed.h"

namespace snn {

/// A network with its containers dissolved: the modules that do work, and what feeds each.
class Graph {
 public:
  struct Node {
    std::string path;
    Module* module;                            // null for an input from the caller
    std::vector<std::vector<size_t>> sources;  // for each port
    std::optional<int64_t> chosen_lag = {};    // where the module left it to us
    std::optional<size_t> watched = {};        // the source whose state it reads in each step
  };

  explicit Graph(Module& root);

  /// Adds the nodes of `module`, and names its entry and exit `path`.
  void expand(Module& module, const std::string& path) { module.expand(*this, path); }
  size_t add(const std::string& path, Module* module);
  /// Names a container by the members that take its input and give its output.
  void alias(const std::string& path, const std::string& input, const std::string& output);
  void link(size_t from, const std::string& to, const std::string& port);
  size_t entry(const std::string& path) const { return terminals(path).first; }
  size_t exit(const std::string& path) const { return terminals(path).second; }

  /// Chooses the lags that were left unset, adds exchanges between processes and sums, and
  /// returns the nodes in the order of a step.
  std::vector<size_t> schedule();

  /// Changes whenever any network gains a member or an edge, which outdates plans.
  static int64_t revision();
  static void revise();

  /// Whether `module` is one of those that `schedule` added.
  bool owns(const Module* module) const;
  /// The nodes that `node` feeds.
  std::vector<size_t> readers(size_t node) const;
  /// Whether `node` is a delayed connection whose spikes come from other processes, in bundles.
  bool receives_bundles(size_t node) const;
  /// Shows two modules that one will feed the other. Returns whether they advance in lockstep.
  static bool introduce(Module& source, Module& target);

  /// Gives each population and connection its part.
  void divide(const std::shared_ptr<Communicator>& communicator, const Distribution& distribution);

  std::vector<Node> nodes;

 private:
  const std::pair<size_t, size_t>& terminals(const std::string& path) const;
  size_t insert(std::shared_ptr<Module> module, const std::string& path,
                const std::vector<size_t>& sources);
  void insert_exchanges();
  void insert_sums();
  std::vector<size_t> order();
  bool reaches(size_t from, size_t to) const;
  int64_t lag(size_t node) const;
  bool visit(size_t node, std::vector<size_t>& trail, std::vector<size_t>& order);

  std::map<std::string, std::pair<size_t, size_t>> terminals_;
  std::vector<std::shared_ptr<Module>> inserted_;
};

}  // namespace snn
