#include "forward_only/probe.h"

#include <torch/types.h>

#include "forward_only/perturbation.h"
#include "neurons/neuron_gradients.h"
#include "precision.h"
#include "snn/modules/connection.h"
#include "snn/modules/elementwise.h"

namespace snn {
namespace {

using Readers = std::vector<std::vector<size_t>>;

bool is_nonlinearity(const Module& module) {
  return module.as<NeuronImpl>() || module.as<ReLUImpl>() || module.as<SigmoidImpl>() ||
         module.as<TanhImpl>();
}

// Whether a module can be the rest of the layer before it: it has a slope, and no synapses.
bool continues_layer(const Module& module) {
  if (const auto* cells = module.as<NeuronImpl>())
    return detail::NeuronHistory::has_backward_pass(*cells);
  constexpr std::array kTypes = {"BatchNorm", "LayerNorm", "Dropout", "Flatten",
                                 "Unflatten", "Identity",  "Join"};
  const std::string type = registered_name(typeid(module)).value_or("");
  return is_nonlinearity(module) || type.ends_with("Pool2d") ||
         std::ranges::count(kTypes, type) > 0;
}

// A layer ends with its neurons. The last one ends with the output, whose error is known.
size_t end_of_layer(const Graph& graph, const Readers& readers, size_t node) {
  std::optional<size_t> neurons;
  for (size_t passed = 0; node != graph.exit(""); node = readers[node][0]) {
    if (!neurons && is_nonlinearity(*graph.nodes[node].module)) neurons = node;
    const bool goes_on = readers[node].size() == 1 && ++passed < graph.nodes.size() &&
                         continues_layer(*graph.nodes[readers[node][0]].module);
    if (!goes_on) return neurons.value_or(node);
  }
  return node;
}

bool spikes_follow(const Graph& graph, size_t node) {
  const Readers readers = graph.readers();
  std::set<size_t> seen;
  for (std::vector<size_t> open = readers[node]; !open.empty();) {
    const size_t next = open.back();
    open.pop_back();
    if (graph.nodes[next].module->spiking()) return true;
    if (seen.insert(next).second)
      open.insert(open.end(), readers[next].begin(), readers[next].end());
  }
  return false;
}

}  // namespace

Probe::Probe(const Graph& graph, size_t node)
    : module(graph.nodes[node].module),
      path(graph.nodes[node].path),
      is_output(node == graph.exit("")),
      meets_spikes(spikes_follow(graph, node)) {}

std::vector<Probe> Probe::all_of(const Graph& graph) {
  const Readers readers = graph.readers();
  std::vector<Probe> probes;
  for (size_t node = 0; node < graph.nodes.size(); ++node) {
    Module* const module = graph.nodes[node].module;
    if (!module || module->parameters().empty()) continue;
    const size_t end = end_of_layer(graph, readers, node);
    auto probe = std::ranges::find(probes, graph.nodes[end].module, &Probe::module);
    if (probe == probes.end()) probe = probes.insert(probe, Probe(graph, end));
    for (const auto& [path, part] : spiking_modules(*module)) {
      if (!part->parameters(false).empty()) probe->learners.push_back(part);
    }
  }
  return probes;
}

void Probe::perturb(const device::Direction& signs, double sigma,
                    std::optional<int64_t> fresh_steps) {
  noise_ = Noise{signs, sigma, fresh_steps.value_or(1)};
  start_at(module->clock().step);
}

Tensor Probe::take_noise() {
  const auto noise = std::exchange(noise_, {});
  if (!noise || !noise->applied.defined()) return {};
  return noise->steps < done_ ? noise->applied / done_ : noise->applied;
}

void Probe::record() {
  recorded_.emplace();
  start_at(module->clock().step);
}

void Probe::see(const SignalPtr& output) {
  if (!noise_ && !recorded_) return;
  const Stretch stretch{output, done_, module->clock().step - start_ - done_};
  done_ += stretch.steps;
  shape_ = output->shape();
  if (noise_) return add_noise(stretch);
  if (std::exchange(output->needs_gradient, false)) recorded_->push_back(stretch);
}

void Probe::add_noise(const Stretch& stretch) {
  Signal& signal = *stretch.signal;
  Noise& noise = *noise_;
  const Tensor h = to_rows(widened(signal), shape_);
  if (!noise.xi.defined()) {
    if (signal.steps() < stretch.steps) noise.steps = 1;
    noise.xi = h.new_zeros({noise.steps, h.size(1), h.size(2)});
    add_random(noise.xi, noise.signs, 1, scratch_);
  }
  const bool fresh = noise.steps > 1;
  Tensor xi = fresh ? noise.xi.narrow(0, stretch.first, stretch.steps) : noise.xi;
  if (module->as<ReLUImpl>()) {
    const Tensor gated = at::threshold_backward(xi.expand_as(h), h, 0);
    xi = fresh ? xi.copy_(gated) : gated;
  }
  signal.assign(from_rows(h.add(xi, noise.sigma), shape_).to(signal.placement().dtype));
  if (fresh) {
    noise.applied = noise.xi;
    return;
  }
  const Tensor sum = stretch.steps == 1 ? xi : xi.mean(0, true) * stretch.steps;
  noise.applied = noise.applied.defined() ? noise.applied + sum : sum;
}

void Probe::give_error(const Tensor& delta) {
  const auto recorded = std::exchange(recorded_, {});
  if (!recorded || !delta.defined()) return;
  for (const auto& [signal, first, steps] : *recorded) {
    Tensor own = delta.size(0) == 1 ? delta.expand({steps, -1, -1}) : delta.narrow(0, first, steps);
    if (signal->steps() < steps) own = own.sum(0, true);
    signal->needs_gradient = true;
    signal->add_gradient(from_rows(own.contiguous(), shape_));
    signal->needs_gradient = false;
  }
}

}  // namespace snn
