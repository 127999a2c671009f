#pragma once

#include <map>

#include "dotted.h"
#include "snn/core/module.h"

namespace snn {

/// A network with its containers dissolved: the modules that do work, and what feeds each.
class Graph {
 public:
  struct Node {
    std::string path;
    Module* module;                            // null for an input from the caller
    std::vector<std::vector<size_t>> sources;  // for each port
    std::optional<int64_t> chosen_lag = {};    // where the module left it to us
  };

  explicit Graph(Module& root);

  /// Adds the nodes of `module`, and names its entry and exit `path`.
  void expand(Module& module, const std::string& path) { module.expand(*this, path); }
  size_t add(const std::string& path, Module* module);
  /// Names a container by the members that take its input and give its output.
  void alias(const std::string& path, const std::string& input, const std::string& output);
  void link(size_t from, const std::string& to, const std::string& port);
  size_t exit(const std::string& path) const { return terminals(path).second; }

  /// Chooses the lags that were left unset, gives each port a single source by adding sums, and
  /// returns the nodes in the order of a step.
  std::vector<size_t> schedule();

  /// Changes whenever any network gains a member or an edge, which outdates plans.
  static int64_t revision();
  static void revise();

  /// Whether `module` is one of the sums that `schedule` added.
  bool owns(const Module* module) const;

  std::vector<Node> nodes;

 private:
  const std::pair<size_t, size_t>& terminals(const std::string& path) const;
  void insert_sums();
  bool reaches(size_t from, size_t to) const;
  int64_t lag(size_t node) const;
  bool visit(size_t node, std::vector<size_t>& trail, std::vector<size_t>& order);

  std::map<std::string, std::pair<size_t, size_t>> terminals_;
  std::vector<std::shared_ptr<Module>> sums_;
};

}  // namespace snn
