#include "graph.h"

#include <atomic>

#include "cpu/event_lists.h"
#include "exchange.h"

namespace snn {
namespace {

std::atomic<int64_t> graph_revision = 0;

// The sum of its inputs, added in the order in which they were connected.
class Sum : public Module {
 public:
  Sum() : Module(Random{}) {}

 protected:
  void process(Ports inputs, SignalPtr& output) override {
    for (size_t i = 1; i < inputs.size(); ++i) expect_input(output->shape(), inputs[i]->shape());
    if (output->native()) {
      add_rows(inputs, *output);
    } else {
      Tensor total = inputs[0]->tensor();
      for (size_t i = 1; i < inputs.size(); ++i) total = total + inputs[i]->tensor();
      output->assign(total);
    }
    for (size_t i = 0; i < inputs.size(); ++i) {
      if (inputs[i]->needs_gradient) record(inputs[i], output, std::identity());
    }
  }

 private:
  static void add_rows(Ports inputs, Signal& output) {
    const int64_t size = output.rows() * output.width();
    const float* total = nullptr;
    float* rows = output.write_data();
    for (size_t i = 0; i < inputs.size(); ++i) {
      if (inputs[i]->has_events() && inputs[i]->activity() == 0) continue;
      if (total) cpu::add_rows(total, inputs[i]->data(), size, rows);
      total = total ? rows : inputs[i]->data();
    }
    if (!total) return output.write_silence();
    if (total != rows) std::copy_n(total, size, rows);
  }
};

}  // namespace

int64_t Graph::revision() { return graph_revision; }
void Graph::revise() { ++graph_revision; }

Graph::Graph(Module& root) { expand(root, ""); }

size_t Graph::add(const std::string& path, Module* module) {
  const auto same = std::ranges::find(nodes, module, &Node::module);
  if (module && same != nodes.end()) {
    throw Error("'", same->path, "' and '", path,
                "' are one module, which has one state; clone it");
  }
  nodes.push_back({path, module, {}});
  if (module) {
    nodes.back().sources.resize(module->ports().size());
    terminals_[path] = {nodes.size() - 1, nodes.size() - 1};
  }
  return nodes.size() - 1;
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

size_t Graph::insert(std::shared_ptr<Module> module, const std::string& path,
                     const std::vector<size_t>& sources) {
  Node node{path, inserted_.emplace_back(std::move(module)).get(), {}};
  for (const size_t source : sources) node.sources.push_back({source});
  nodes.push_back(std::move(node));
  return nodes.size() - 1;
}

bool Graph::receives_bundles(size_t node) const {
  const Node& n = nodes[node];
  if (!n.module || !n.module->part() || lag(node) == 0 || n.sources[0].size() != 1) return false;
  const Module* source = nodes[n.sources[0][0]].module;
  return source && source->part();
}

// A divided population takes its own share of an input; everything else takes the whole.
void Graph::insert_exchanges() {
  std::map<size_t, size_t> gathered;
  for (size_t n = 0, count = nodes.size(); n < count; ++n) {
    if (receives_bundles(n)) continue;
    for (size_t port = 0; port < nodes[n].sources.size(); ++port) {
      for (size_t k = 0; k < nodes[n].sources[port].size(); ++k) {
        size_t from = nodes[n].sources[port][k];
        const Module *source = nodes[from].module, *target = nodes[n].module;
        if (source && source->part()) {
          if (source->role() == Module::Role::connection) continue;
          if (!gathered.contains(from)) {
            gathered[from] =
                insert(gathering_node(source->part(), source->spiking()), nodes[from].path, {from});
          }
          from = gathered[from];
        }
        if (target->part() && target->role() == Module::Role::population) {
          from = insert(selecting_node(target->part()), nodes[n].path, {from});
        }
        nodes[n].sources[port][k] = from;
      }
    }
  }
}

void Graph::insert_sums() {
  for (size_t n = 0, count = nodes.size(); n < count; ++n) {
    for (size_t port = 0; port < nodes[n].sources.size(); ++port) {
      if (nodes[n].sources[port].size() < 2) continue;
      const size_t sum = insert(std::make_shared<Sum>(), nodes[n].path, nodes[n].sources[port]);
      nodes[n].sources[port] = {sum};
    }
  }
}

bool Graph::owns(const Module* module) const {
  return std::ranges::any_of(inserted_, [&](const auto& own) { return own.get() == module; });
}

std::vector<size_t> Graph::readers(size_t node) const {
  std::vector<size_t> found;
  for (size_t n = 0; n < nodes.size(); ++n) {
    for (const auto& port : nodes[n].sources)
      found.insert(found.end(), std::ranges::count(port, node), n);
  }
  return found;
}

bool Graph::introduce(Module& source, Module& target) {
  source.meet_target(target);
  return target.meet_source(source);
}

bool Graph::reaches(size_t from, size_t to) const {
  std::vector<bool> seen(nodes.size());
  for (std::vector<size_t> open = {to}; !open.empty();) {
    const size_t node = open.back();
    open.pop_back();
    if (node == from) return true;
    for (const auto& port : nodes[node].sources) {
      for (const size_t source : port) {
        if (!seen[source]) open.push_back(source);
        seen[source] = true;
      }
    }
  }
  return false;
}

int64_t Graph::lag(size_t node) const {
  const Node& n = nodes[node];
  return n.module ? n.module->lag().value_or(n.chosen_lag.value_or(0)) : 0;
}

// Appends `node` after everything that it needs within a step. Returns false, having delayed an
// edge, if it met a cycle without delay.
bool Graph::visit(size_t node, std::vector<size_t>& trail, std::vector<size_t>& order) {
  if (std::ranges::count(order, node)) return true;
  if (const auto start = std::ranges::find(trail, node); start != trail.end()) {
    std::string cycle = nodes[node].path;
    for (auto at = trail.end(); at-- != start;) {
      if (nodes[*at].chosen_lag == 0) {
        nodes[*at].chosen_lag = 1;
        return false;
      }
      cycle += " -> " + nodes[*at].path;
    }
    throw Error("the cycle ", cycle, " has no delay; give one of its connections a delay of at ",
                "least one step, or leave one's delay unset");
  }
  trail.push_back(node);
  for (const auto& port : nodes[node].sources) {
    for (const size_t source : port) {
      if (lag(node) > 0 && reaches(node, source)) continue;
      if (!visit(source, trail, order)) return false;
    }
  }
  trail.pop_back();
  order.push_back(node);
  return true;
}

std::vector<size_t> Graph::schedule() {
  // An edge leads backward if it lies on a cycle and its target was added no later than its source.
  for (auto& node : nodes) {
    if (node.module && !node.module->lag()) node.chosen_lag = 0;
  }
  for (size_t target = 0; target < nodes.size(); ++target) {
    for (const auto& port : nodes[target].sources) {
      for (const size_t edge : port) {
        if (!nodes[edge].chosen_lag) continue;
        for (const size_t source : nodes[edge].sources[0]) {
          if (target <= source && reaches(target, source)) nodes[edge].chosen_lag = 1;
        }
      }
    }
  }
  order();
  for (const Node& node : nodes) {
    if (node.chosen_lag) node.module->choose_lag(*node.chosen_lag);
  }
  // Modules meet their true sources, before other nodes come between.
  for (Node& node : nodes) {
    if (node.sources.empty() || node.sources[0].empty()) continue;
    Module* source = nodes[node.sources[0][0]].module;
    if (source && introduce(*source, *node.module)) node.watched = node.sources[0][0];
  }
  insert_exchanges();
  insert_sums();
  return order();
}

std::vector<size_t> Graph::order() {
  for (;;) {
    std::vector<size_t> trail, sorted;
    size_t node = 0;
    while (node < nodes.size() && visit(node, trail, sorted)) ++node;
    if (node == nodes.size()) return sorted;
  }
}

}  // namespace snn
