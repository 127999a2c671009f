#include "plan.h"

#include "exchange.h"
#include "internals.h"
#include "sum.h"

namespace snn {
namespace {

// Whether `node` is a delayed connection whose spikes come from other processes, in bundles.
bool receives_bundles(const Graph& graph, size_t node) {
  const Graph::Node& n = graph.nodes[node];
  if (!n.module || !n.module->part() || graph.lag(node) == 0 || n.sources[0].size() != 1) {
    return false;
  }
  const Module* source = graph.nodes[n.sources[0][0]].module;
  return source && source->part();
}

}  // namespace

Plan::Plan(std::shared_ptr<const Graph> graph, const NamedInputs& inputs)
    : graph_(std::move(graph)), lifted_(may_lift()) {
  Graph extended = *graph_;
  attach_inputs(extended, inputs);
  std::vector<std::vector<Module*>> feeders(graph_->nodes.size());
  for (size_t n = 0; n < feeders.size(); ++n) feeders[n] = extended.feeders(n);
  partition(extended);
  insert_sums(extended);
  order(extended);
  for (size_t n = 0; n < feeders.size(); ++n) stages_[position_[n]].feeders = std::move(feeders[n]);
  fuse();
  lockstep_ = lockstep_of_rules();
  segment();
}

bool Plan::fits(const std::shared_ptr<const Graph>& graph, const NamedInputs& inputs) const {
  return graph == graph_ && lifted_ == may_lift() &&
         std::ranges::equal(input_names_, inputs, {}, {}, &NamedInputs::value_type::first);
}

// A lifted connection sums its gradient in another order, and `exact` results never change.
bool Plan::may_lift() const {
  return std::ranges::none_of(graph_->nodes, [](const auto& node) { return node.module->exact(); });
}

// A lone module's inputs are named by its ports; a network's by "member" or "member:port".
void Plan::attach_inputs(Graph& graph, const NamedInputs& inputs) {
  const bool lone = graph.nodes.front().module == &graph.root();
  for (const auto& [name, tensor] : inputs) {
    const size_t colon = name.find(':');
    const std::string member = lone ? "" : name.substr(0, colon);
    const std::string port = lone ? name : colon == std::string::npos ? "" : name.substr(colon + 1);
    graph.link(graph.add(name, nullptr), member, port);
    input_names_.push_back(name);
  }
}

// Adds a node with one port for each source.
size_t Plan::insert(Graph& graph, std::shared_ptr<Module> module, std::string path,
                    std::vector<size_t> sources) {
  Graph::Node node{std::move(path), inserted_.emplace_back(std::move(module)).get(), {}};
  for (const size_t source : sources) node.sources.push_back({source});
  graph.nodes.push_back(std::move(node));
  return graph.nodes.size() - 1;
}

// A partitioned population takes its own shard of an input; everything else takes the whole.
void Plan::partition(Graph& graph) {
  auto& nodes = graph.nodes;
  std::vector<size_t> gathered(nodes.size(), kNone);
  for (size_t n = 0; n < gathered.size(); ++n) {
    const Module* target = nodes[n].module;
    partitioned_ |= target && target->part();
    if (receives_bundles(graph, n)) continue;
    for (size_t port = 0; port < nodes[n].sources.size(); ++port) {
      for (size_t k = 0; k < nodes[n].sources[port].size(); ++k) {
        size_t from = nodes[n].sources[port][k];
        if (const Module* source = nodes[from].module; source && source->part()) {
          if (graph.is_connection(from)) continue;
          if (gathered[from] == kNone) {
            gathered[from] = insert(graph, gathering_node(source->part(), source->spiking()),
                                    nodes[from].path, {from});
          }
          from = gathered[from];
        }
        if (target->part() && graph.is_population(n)) {
          from = insert(graph, selecting_node(target->part()), nodes[n].path, {from});
        }
        nodes[n].sources[port][k] = from;
      }
    }
  }
}

void Plan::insert_sums(Graph& graph) {
  auto& nodes = graph.nodes;
  for (size_t n = 0, count = nodes.size(); n < count; ++n) {
    for (size_t port = 0; port < nodes[n].sources.size(); ++port) {
      if (nodes[n].sources[port].size() < 2) continue;
      const size_t sum = insert(graph, summing_node(), nodes[n].path, nodes[n].sources[port]);
      nodes[n].sources[port] = {sum};
    }
  }
}

void Plan::order(Graph& graph) {
  const std::vector<size_t> order = step_order(graph, lifted_);
  stages_.resize(order.size());
  position_.resize(order.size());
  for (size_t at = 0; at < order.size(); ++at) position_[order[at]] = at;

  for (size_t at = 0; at < order.size(); ++at) {
    const size_t n = order[at];
    const Graph::Node& node = graph.nodes[n];
    Stage& stage = stages_[at];
    stage.module = node.module;
    stage.path = node.path;
    if (!stage.module) continue;
    stage.inserted = n >= graph_->nodes.size();
    stage.chosen_lag = node.chosen_lag;
    stage.lag = graph.lag(n);
    stage.spiking = stage.module->spiking();
    stage.bundled = receives_bundles(graph, n);
    if (node.watched) stage.watched = position_[*node.watched];
    for (const auto& port : node.sources) {
      const size_t source = port.empty() ? kNone : position_[port[0]];
      stage.sources.push_back(source);
      if (source == kNone) continue;
      stage.recurrent |= source >= at || stage.bundled;
      stages_[source].last_reader = at;
      ++stages_[source].readers;
    }
    stage.port_shapes.resize(stage.sources.size());
    if (stage.inserted) continue;
    const auto ports = stage.module->ports();
    for (size_t k = 0; k < ports.size(); ++k)
      stage.port_shapes[k] = stage.module->port_shape(ports[k]);
    for (size_t k = 1; k < ports.size(); ++k) {
      if (stage.sources[k] == kNone || stage.sources[k] < at) continue;
      throw Error(
          stage.module->label(), " closes a cycle through its port '", ports[k], "', but ",
          "only a first port can wait for the end of a step; put a delayed connection there");
    }
  }
}

void Plan::fuse() {
  for (size_t at = 0; at < stages_.size(); ++at) {
    Stage& stage = stages_[at];
    if (stage.readers != 1) continue;
    const Stage& reader = stages_[stage.last_reader];
    const bool once = Internals::reads_rows_once(*reader.module);
    stage.fused = once && stage.last_reader == at + 1;
    stage.read_once = once || reader.inserted;
  }
}

std::vector<Plan::Span> Plan::lockstep_of_rules() const {
  std::vector<Span> spans;
  for (size_t at = 0; at < stages_.size(); ++at) {
    if (!stages_[at].module) continue;
    for (const Observer* observer : Internals::observers(*stages_[at].module)) {
      for (const Module* other : observer->lockstep()) {
        if (const auto node = graph_->find(other))
          spans.emplace_back(std::minmax(at, position_[*node]));
      }
    }
  }
  return spans;
}

void Plan::follow_rules() {
  std::vector<Span> spans = lockstep_of_rules();
  if (spans == lockstep_) return;
  lockstep_ = std::move(spans);
  segment();
}

// The connection feeds the population's first port, alone or through a sum.
bool Plan::is_feedback(const Segment& segment) const {
  const size_t first = segment.first, last = segment.last;
  if (segment.recurrent != std::vector{first} || stages_[first].sources[0] != last ||
      last == first || last > first + 2 || (last == first + 2 && !stages_[first + 1].inserted)) {
    return false;
  }
  for (size_t at = first; at < last; ++at) {
    if (stages_[at].readers != 1 || stages_[at].last_reader != at + 1) return false;
  }
  return stages_[last].sources[0] == last - 1 && segment.bundled.empty() &&
         std::ranges::none_of(lockstep_, [&](Span span) {
           return span.first <= segment.last && span.second >= segment.first;
         });
}

void Plan::segment() {
  // For each stage, the last one that must advance together with it.
  std::vector<size_t> reach(stages_.size(), kNone);
  const auto join = [&](size_t a, size_t b) {
    size_t& last = reach[std::min(a, b)];
    last = std::max({a, b, last == kNone ? 0 : last});
  };
  for (const auto& [first, last] : lockstep_) join(first, last);
  for (size_t at = 0; at < stages_.size(); ++at) {
    if (stages_[at].recurrent) join(at, stages_[at].sources[0]);
    if (stages_[at].watched != kNone) join(at, stages_[at].watched);
  }
  segments_.clear();
  for (size_t at = 0; at < stages_.size(); ++at) {
    if (reach[at] == kNone) continue;
    if (segments_.empty() || at > segments_.back().last) segments_.push_back({at, at});
    segments_.back().last = std::max(segments_.back().last, reach[at]);
  }

  std::vector<const Segment*> importer(stages_.size());
  for (Segment& segment : segments_) {
    for (size_t at = segment.first; at <= segment.last; ++at) {
      const Stage& stage = stages_[at];
      if (stage.recurrent) (stage.bundled ? segment.bundled : segment.recurrent).push_back(at);
      for (const size_t source : stage.sources) {
        if (source == kNone || (source >= segment.first && stages_[source].module)) continue;
        if (std::exchange(importer[source], &segment) != &segment)
          segment.imports.push_back(source);
      }
    }
    segment.feedback = is_feedback(segment);
  }
}

std::ostream& operator<<(std::ostream& out, const Plan& plan) {
  auto segment = plan.segments().begin();
  for (size_t at = 0; at < plan.stages().size(); ++at) {
    if (segment != plan.segments().end() && segment->last < at) ++segment;
    const bool stepwise = segment != plan.segments().end() && segment->first <= at;
    const Plan::Stage& stage = plan.stages()[at];
    const char* kind = !stage.module ? "input " : stage.inserted ? "join for " : "";
    out << (stepwise ? "| " : "  ") << at << ' ' << kind << '\'' << stage.path << '\'';
    const char* separator = " <- ";
    for (const size_t source : stage.sources) {
      if (source != Plan::kNone) out << std::exchange(separator, ", ") << source;
    }
    if (stage.lag > 0) out << "; delay " << stage.lag;
    if (stage.recurrent) out << (stage.bundled ? "; from other processes" : "; recurrent");
    out << (stage.fused && stage.module && !stepwise ? "; fused with the next\n" : "\n");
  }
  return out;
}

}  // namespace snn
