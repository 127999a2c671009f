#include "graph.h"

#include "snn/core/network.h"

namespace snn {

Graph::Graph(Module& root) { expand(root, ""); }

const std::shared_ptr<const Graph>& Graph::resolved(Module& root) {
  if (root.graph_ && root.graph_->is_current()) return root.graph_;
  root.graph_ = nullptr;
  auto graph = std::make_shared<Graph>(root);
  resolve_delays(*graph);
  for (const Node& node : graph->nodes) {
    if (!node.path.empty()) node.module->path_ = node.path;
    if (node.chosen_lag) node.module->choose_lag(*node.chosen_lag);
  }
  graph->introduce_all();
  return root.graph_ = std::move(graph);
}

// A container comes before its members, so no module that it has dropped is looked at.
bool Graph::is_current() const {
  return std::ranges::all_of(members_, [](const auto& member) {
    member.first->apply_changes();
    return member.first->revision_ == member.second;
  });
}

void Graph::settle(Module& root) {
  if (!dynamic_cast<NetworkImpl*>(&root)) return;
  try {
    const Graph& graph = *resolved(root);
    for (size_t n = 0; n < graph.nodes.size(); ++n) {
      announce(*graph.nodes[n].module, graph.nodes[n].chosen_lag, graph.feeders(n));
    }
  } catch (const Error&) {  // NOLINT(bugprone-empty-catch)
    // A network that is still being built has state all the same. A call says what it lacks.
  }
}

void Graph::announce(Module& module, std::optional<int64_t> chosen_lag,
                     c10::ArrayRef<Module*> sources) {
  if (chosen_lag) module.choose_lag(*chosen_lag);
  for (Observer* observer : module.observers_) observer->was_planned(module, sources);
}

bool Graph::introduce(Module& source, Module& target) {
  source.meet_target(target);
  return target.meet_source(source);
}

// A module meets all its targets, but only the first source of its first port.
void Graph::introduce_all() {
  for (Node& node : nodes) {
    for (const auto& port : node.sources) {
      for (const size_t& source : port) {
        if (&source != node.sources[0].data()) {
          nodes[source].module->meet_target(*node.module);
        } else if (introduce(*nodes[source].module, *node.module)) {
          node.watched = source;
        }
      }
    }
  }
  const auto fed = readers();
  for (size_t n = 0; n < nodes.size(); ++n) {
    c10::SmallVector<const Module*, 4> targets;
    for (const size_t target : fed[n]) targets.push_back(nodes[target].module);
    nodes[n].module->check_targets(targets);
  }
}

void Graph::expand(Module& module, const std::string& path) {
  module.apply_changes();
  members_.emplace_back(&module, module.revision_);
  module.expand(*this, path);
}

size_t Graph::add(const std::string& path, Module* module) {
  const size_t node = nodes.size();
  if (const auto same = find(module)) {
    throw Error("'", nodes[*same].path, "' and '", path,
                "' are one module, which has one state; clone it");
  }
  nodes.push_back({path, module, {}});
  if (!module) return node;
  nodes.back().sources.resize(module->ports().size());
  if (!module->lag()) nodes.back().chosen_lag = 0;
  terminals_[path] = {node, node};
  positions_[module] = node;
  return node;
}

void Graph::alias(const std::string& path, const std::string& input, const std::string& output) {
  terminals_[path] = {terminals(input).first, terminals(output).second};
}

const std::pair<size_t, size_t>& Graph::terminals(const std::string& path) const {
  if (const auto found = terminals_.find(path); found != terminals_.end()) return found->second;
  std::vector<std::string> names;
  for (const auto& [name, ends] : terminals_) {
    if (!name.empty()) names.push_back(name);
  }
  std::ranges::sort(names);
  throw Error("the network has no member '", path, "'", suggest(path, names));
}

void Graph::link(size_t from, const std::string& to, const std::string& port) {
  Node& target = nodes[terminals(to).first];
  const auto ports = target.module->ports();
  const bool first = port.empty() || port == "input";
  const auto found = first ? ports.begin() : std::ranges::find(ports, port);
  if (found == ports.end()) {
    throw Error("'", to, "' has no ", first ? "input" : "port '" + port + "'",
                suggest(port, ports));
  }
  target.sources[found - ports.begin()].push_back(from);
}

std::optional<size_t> Graph::find(const Module* module) const {
  const auto found = positions_.find(module);
  return found == positions_.end() ? std::nullopt : std::optional(found->second);
}

int64_t Graph::lag(size_t node) const {
  const Node& n = nodes[node];
  return n.chosen_lag ? *n.chosen_lag : n.module ? n.module->lag().value_or(0) : 0;
}

bool Graph::is_population(size_t node) const {
  return nodes[node].module->role() == Module::Role::population;
}

bool Graph::is_connection(size_t node) const {
  return nodes[node].module->role() == Module::Role::connection;
}

std::vector<Module*> Graph::feeders(size_t node) const {
  std::vector<Module*> modules;
  if (nodes[node].sources.empty()) return modules;
  for (const size_t source : nodes[node].sources[0]) modules.push_back(nodes[source].module);
  return modules;
}

std::vector<std::vector<size_t>> Graph::readers() const {
  std::vector<std::vector<size_t>> readers(nodes.size());
  for (size_t n = 0; n < nodes.size(); ++n) {
    for (const auto& port : nodes[n].sources) {
      for (const size_t source : port) readers[source].push_back(n);
    }
  }
  return readers;
}

}  // namespace snn
