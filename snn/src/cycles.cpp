// Finds a graph's cycles, gives each a delay, and orders its nodes, all in linear time. The
// searches keep their own stacks, because a chain of modules can be deeper than the call stack.
#include "graph.h"

namespace snn {
namespace {

using Adjacency = std::vector<std::vector<size_t>>;

// For each node, its sources at all ports.
Adjacency sources_of(const Graph& graph) {
  Adjacency sources(graph.nodes.size());
  for (size_t n = 0; n < sources.size(); ++n) {
    for (const auto& port : graph.nodes[n].sources) {
      sources[n].insert(sources[n].end(), port.begin(), port.end());
    }
  }
  return sources;
}

// A node of a depth-first search, and how many of its edges have been followed.
struct Visit {
  size_t node, edges = 0;
};

// The strongly connected component of each node (Tarjan 1972). An edge lies on a cycle exactly if
// its ends are in the same one. Edges lead only to components of a lower number.
std::vector<size_t> components_of(const Adjacency& edges) {
  constexpr size_t kNone = SIZE_MAX;
  std::vector<size_t> component(edges.size(), kNone), index(edges.size(), kNone);
  std::vector<size_t> lowest(edges.size()), open;
  std::vector<Visit> trail;
  size_t count = 0, finished = 0;
  const auto enter = [&](size_t node) {
    index[node] = lowest[node] = count++;
    open.push_back(node);
    trail.push_back({node});
  };
  for (size_t start = 0; start < edges.size(); ++start) {
    if (index[start] == kNone) enter(start);
    while (!trail.empty()) {
      const size_t node = trail.back().node;
      if (trail.back().edges < edges[node].size()) {
        const size_t next = edges[node][trail.back().edges++];
        if (index[next] == kNone) {
          enter(next);
        } else if (component[next] == kNone) {
          lowest[node] = std::min(lowest[node], index[next]);
        }
        continue;
      }
      trail.pop_back();
      if (!trail.empty()) {
        lowest[trail.back().node] = std::min(lowest[trail.back().node], lowest[node]);
      }
      if (lowest[node] != index[node]) continue;
      for (; component[node] == kNone; open.pop_back()) component[open.back()] = finished;
      ++finished;
    }
  }
  return component;
}

// `trail` has run into `start` again, through nodes without a delay. Delays the last of them whose
// delay is unset, and returns its position in the trail.
size_t break_cycle(Graph& graph, const std::vector<Visit>& trail, size_t start) {
  std::string cycle = graph.nodes[start].path;
  for (size_t at = trail.size(); at-- > 0;) {
    Graph::Node& node = graph.nodes[trail[at].node];
    if (node.chosen_lag == 0) {
      node.chosen_lag = 1;
      return at;
    }
    cycle += " -> " + node.path;
    if (trail[at].node == start) break;
  }
  throw Error("the cycle ", cycle, " has no delay; give one of its connections a delay of at ",
              "least one step, or leave one's delay and max_delay unset");
}

// A depth-first search from each node to the sources that it needs within a step. A delayed node
// does not need those that are on a cycle with it.
std::vector<size_t> sort_nodes(Graph& graph, const Adjacency& sources,
                               const std::vector<size_t>& component) {
  enum class Mark : uint8_t { unseen, on_trail, done };
  std::vector<Mark> marks(sources.size(), Mark::unseen);
  std::vector<size_t> order;
  std::vector<Visit> trail;
  const auto enter = [&](size_t node) {
    marks[node] = Mark::on_trail;
    trail.push_back({node});
  };
  for (size_t start = 0; start < sources.size(); ++start) {
    if (marks[start] == Mark::unseen) enter(start);
    while (!trail.empty()) {
      const size_t node = trail.back().node;
      if (trail.back().edges == sources[node].size()) {
        marks[node] = Mark::done;
        order.push_back(node);
        trail.pop_back();
        continue;
      }
      const size_t source = sources[node][trail.back().edges++];
      if (component[node] == component[source] && graph.lag(node) > 0) continue;
      if (marks[source] == Mark::unseen) {
        enter(source);
      } else if (marks[source] == Mark::on_trail) {
        const size_t delayed = break_cycle(graph, trail, source);
        for (; trail.size() > delayed + 1; trail.pop_back())
          marks[trail.back().node] = Mark::unseen;
      }
    }
  }
  return order;
}

}  // namespace

void resolve_delays(Graph& graph) {
  const Adjacency sources = sources_of(graph);
  const std::vector<size_t> component = components_of(sources);
  // A connection is recurrent if it lies on a cycle and its target was added no later than its
  // source.
  for (size_t target = 0; target < sources.size(); ++target) {
    for (const size_t edge : sources[target]) {
      Graph::Node& connection = graph.nodes[edge];
      if (!connection.chosen_lag || connection.sources.empty()) continue;
      for (const size_t source : connection.sources[0]) {
        if (target <= source && component[target] == component[source]) connection.chosen_lag = 1;
      }
    }
  }
  sort_nodes(graph, sources, component);  // which breaks the cycles that are left
}

std::vector<size_t> step_order(Graph& graph, bool lift) {
  const Adjacency sources = sources_of(graph);
  const std::vector<size_t> component = components_of(sources);
  std::vector<size_t> order = sort_nodes(graph, sources, component);
  if (!lift) return order;
  Adjacency members(order.size());
  for (const size_t node : order) members[component[node]].push_back(node);
  order.clear();
  for (const auto& nodes : members) order.insert(order.end(), nodes.begin(), nodes.end());
  return order;
}

}  // namespace snn
