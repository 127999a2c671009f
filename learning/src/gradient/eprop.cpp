#include "snn/learning/eprop.h"

#include <torch/types.h>

#include <list>

#include "determinism.h"
#include "gradient/eligibility.h"
#include "graph.h"
#include "neurons/integrate_and_fire.h"
#include "snn/modules/elementwise.h"
#include "snn/modules/linear.h"
#include "snn/modules/neurons.h"
#include "tensor_memory.h"

namespace snn {

struct detail::DropoutMask {
  /// `values` `[..., B, N]`, times what the module last multiplied its input by.
  static Tensor apply(const DropoutImpl& dropout, const Tensor& values) {
    return dropout.is_training() && dropout.options.p() > 0 ? values * dropout.mask_[0] : values;
  }
};

struct EProp::Parts {
  /// A way from a population's spikes to the readout.
  struct Route {
    const ConnectionLayerImpl* link;
    std::vector<const DropoutImpl*> dropouts;
  };
  struct Population {
    size_t node;
    Eligibility traces;
    std::vector<Route> routes = {};
    Tensor feedback = {};  // `[outputs, neurons]`, if it is random

    template <class... Arguments>
    explicit Population(size_t at, Arguments&&... arguments)
        : node(at), traces(std::forward<Arguments>(arguments)...) {}
    /// What reaches its spikes of a gradient `[..., B, outputs]` of the readout's input.
    Tensor signal(const Tensor& error) const;
  };

  Module* network;
  std::shared_ptr<const Graph> graph;
  std::list<Population> populations = {};              // the readout first
  std::map<const Module*, Eligibility*> targets = {};  // of each connection

  const Eligibility& readout() const { return populations.front().traces; }
  double leak() const;
  std::vector<Route> routes_from(size_t node, std::set<size_t> passed = {}) const;
  Population& population_at(size_t node, const std::function<bool()>& recording);
};

namespace {

bool is_trained(const Module& module) { return !module.frozen() && !module.parameters().empty(); }

template <class... Reason>
[[noreturn]] void refuse_for_eprop(const Module& module, const Reason&... reason) {
  throw Error("e-prop does not fit ", module.label(), ": ", reason..., ", or use BPTT");
}

// The node of the population that a connection feeds, and the port.
std::pair<size_t, size_t> target_of(const Graph& graph, size_t node) {
  const auto& link = dynamic_cast<const ConnectionLayerImpl&>(*graph.nodes[node].module);
  if (!link.as<detail::DenseConnection>() || link.delay.defined() || link.trace()) {
    refuse_for_eprop(link,
                     "it trains dense connections with one delay and no trace; freeze this one");
  }
  const auto readers = graph.readers()[node];
  if (readers.size() != 1 || !graph.nodes[readers[0]].module->as<NeuronImpl>()) {
    refuse_for_eprop(link,
                     "a connection must feed one population, with nothing between; make it so");
  }
  const auto& ports = graph.nodes[readers[0]].sources;
  const auto feeds = [&](const auto& sources) { return std::ranges::count(sources, node) > 0; };
  return {readers[0], std::ranges::find_if(ports, feeds) - ports.begin()};
}

}  // namespace

// The filtered spikes serve all outputs, which must therefore leak alike.
double EProp::Parts::leak() const {
  const Tensor& decay = readout().history().parameter(models::LIF::decay);
  if (decay.dim() == 0) return decay.item<double>();
  refuse_for_eprop(readout().neurons(),
                   "the readout needs one decay for all its outputs; give it one");
}

// Routes end at other populations: leaving out what passes through those is e-prop's approximation.
std::vector<EProp::Parts::Route> EProp::Parts::routes_from(size_t node,
                                                           std::set<size_t> passed) const {
  std::vector<Route> routes;
  if (!passed.insert(node).second) return routes;
  const auto readers = graph->readers();
  for (const size_t reader : readers[node]) {
    const Module& next = *graph->nodes[reader].module;
    const std::string type = registered_name(typeid(next)).value_or("");
    const auto* link = next.as<detail::DenseConnection>();
    if (reader == populations.front().node) {
      refuse_for_eprop(*graph->nodes[node].module,
                       "it feeds the readout directly; put a Linear between");
    } else if (link && std::ranges::count(readers[reader], populations.front().node)) {
      if (graph->lag(reader) > 0 || link->delay.defined()) {
        refuse_for_eprop(next, "connections into the readout can have no delay; leave it out");
      }
      routes.push_back({link, {}});
    } else if (!next.as<NeuronImpl>() || type == "Input") {
      const auto* dropout = next.as<DropoutImpl>();
      const bool passes_on =
          type.ends_with("Monitor") || type == "Identity" || type == "Flatten" || type == "Input";
      for (Route& route : routes_from(reader, passed)) {
        if (!dropout && !passes_on) {
          refuse_for_eprop(next,
                           "symmetric feedback cannot pass back through it; leave it out, set "
                           "feedback to random");
        }
        if (dropout && dropout->options.per() == "step")
          refuse_for_eprop(next, "symmetric feedback needs its option per to be sample");
        if (dropout) route.dropouts.push_back(dropout);
        routes.push_back(std::move(route));
      }
    }
  }
  return routes;
}

EProp::Parts::Population& EProp::Parts::population_at(size_t node,
                                                      const std::function<bool()>& recording) {
  const auto known = std::ranges::find(populations, node, &Population::node);
  if (known != populations.end()) return *known;
  auto& neurons = dynamic_cast<NeuronImpl&>(*graph->nodes[node].module);
  if (!neurons.frozen() && !neurons.learned_options().empty()) {
    warn_once(concat("e-prop trains only connections, so the options that ", neurons.label(),
                     " would learn stay as they are; if that is meant, freeze it"));
  }
  std::function<double()> kappa;
  if (!populations.empty()) kappa = [this] { return leak(); };
  return populations.emplace_back(node, neurons, recording, kappa);
}

Tensor EProp::Parts::Population::signal(const Tensor& error) const {
  if (feedback.defined()) return error.matmul(widened(feedback));
  Tensor sum;
  for (const Route& route : routes) {
    Tensor term = error.matmul(widened(route.link->weight));
    for (const DropoutImpl* dropout : route.dropouts)
      term = detail::DropoutMask::apply(*dropout, term);
    sum = sum.defined() ? sum + term : term;
  }
  return sum;
}

EProp::EProp(torch::nn::Module& network, const EPropOptions& given)
    : options(given), owner_(network.weak_from_this().lock()) {
  options.validate();
  auto* root = network.as<Module>();
  if (!root)
    throw Error("e-prop must see how modules connect; put them in a Sequential or a Network");
  parts_ = std::make_unique<Parts>(Parts{root, Graph::resolved(*root)});
  const Graph& graph = *parts_->graph;
  const size_t exit = graph.exit("");
  if (!graph.nodes[exit].module->as<LIImpl>()) {
    refuse_for_eprop(*graph.nodes[exit].module,
                     "the network must end in a leaky readout; add an LI");
  }
  const auto recording = [this, root] { return learning() && root->is_training(); };
  parts_->population_at(exit, recording);

  int64_t outputs = 0;
  for (size_t n = 0; n < graph.nodes.size(); ++n) {
    Module& module = *graph.nodes[n].module;
    auto* link = module.as<ConnectionLayerImpl>();
    if (!link && !module.as<NeuronImpl>() && is_trained(module)) {
      refuse_for_eprop(module, "it trains only connections; freeze this");
    }
    const auto& into_readout = graph.nodes[exit].sources[0];
    if (!link || (link->frozen() && !std::ranges::count(into_readout, n))) continue;
    const auto [target, port] = target_of(graph, n);
    if (target == exit) outputs = link->weight.size(0);
    Eligibility& traces = parts_->population_at(target, recording).traces;
    declare(traces.add(graph.nodes[n].path + ".eligibility", *link, port));
    parts_->targets[link] = &traces;
  }
  if (outputs == 0)
    refuse_for_eprop(*graph.nodes[exit].module, "no connection feeds the readout; add one");
  for (auto population = ++parts_->populations.begin(); population != parts_->populations.end();
       ++population) {
    const NeuronImpl& neurons = population->traces.neurons();
    if (options.feedback() == "random") {
      const int64_t size = population->traces.size();
      population->feedback =
          root->placement().wide().convert(torch::randn({outputs, size}) / std::sqrt(size));
      declare(graph.nodes[population->node].path + ".feedback", population->feedback,
              Lifetime::progress);
      continue;
    }
    population->routes = parts_->routes_from(population->node);
    if (population->routes.empty()) {
      refuse_for_eprop(neurons, "symmetric feedback reaches only neurons that feed the readout; ",
                       "connect them to it, set feedback to random");
    }
  }
  for (const auto& [link, traces] : parts_->targets) follow(const_cast<Module&>(*link));
  for (const auto& population : parts_->populations) follow(population.traces.neurons());
}

EProp::~EProp() = default;

void EProp::was_planned(Module& module, c10::ArrayRef<Module*> /*sources*/) {
  if (parts_->targets.contains(&module)) parts_->targets[&module]->expect_call();
}

void EProp::stepped(Module& module, const SignalPtr& /*output*/) {
  if (parts_->targets.contains(&module))
    parts_->targets[&module]->arrive(*module.as<ConnectionLayerImpl>());
}

void EProp::was_divided(Module& module) {
  module.refuse_division("e-prop needs the whole network");
}

void EProp::backward(const Tensor& gradient) { backward(NamedOutputs{{"", gradient}}); }

void EProp::backward(const NamedOutputs& gradients) {
  const torch::NoGradGuard no_autograd;
  const Graph& graph = *Graph::resolved(*parts_->network);
  if (graph.nodes.size() != parts_->graph->nodes.size()) {
    throw Error(
        "the network has new members since its e-prop rule was built; build the rule again");
  }
  const Eligibility& readout = parts_->readout();
  const int64_t steps = readout.history().steps();
  if (steps == 0) {
    throw Error(
        "e-prop has no call to learn from: run the network in training mode, with the rule ",
        "enabled, and call backward() before reset_state()");
  }
  std::map<size_t, Tensor> given;  // by node
  for (const auto& item : gradients) {
    const size_t node = graph.exit(item.key());
    const auto population = std::ranges::find(parts_->populations, node, &Parts::Population::node);
    if (population == parts_->populations.end()) {
      refuse_for_eprop(*graph.nodes[node].module, "it takes losses only on the output and on the ",
                       "populations that it trains; name one of those");
    }
    const Shape sizes = {steps, readout.neurons().clock().batch, population->traces.size()};
    Tensor gradient = item.value();
    if (gradient.defined() && gradient.dim() == 2) gradient = gradient.unsqueeze(0);
    if (!gradient.defined() || gradient.sizes() != c10::IntArrayRef(sizes)) {
      throw ShapeError("e-prop takes the gradient of the last call alone, ",
                       c10::IntArrayRef(sizes),
                       "; call backward() after each call that has a target");
    }
    gradient = placement().wide().convert(gradient.detach());
    given[node] = given[node].defined() ? given[node] + gradient : gradient;
  }

  const detail::NeuronGradients error = readout.learn(given[parts_->populations.front().node], {});
  // By the input that the readout has filtered before this call.
  const Tensor earlier = error.state[0] * readout.history().parameter(models::LIF::gain);
  for (auto population = ++parts_->populations.begin(); population != parts_->populations.end();
       ++population) {
    Tensor signal, before;
    in_fixed_order(parts_->network->exact(), [&] {
      signal = population->signal(error.inputs[0]);
      before = population->signal(earlier);
    });
    const Tensor& own = given[population->node];
    population->traces.learn(own.defined() ? signal + own : signal, before);
  }
}

SNN_REGISTER(rule_types(), EProp, "EProp", "online gradients from eligibility traces");

}  // namespace snn
