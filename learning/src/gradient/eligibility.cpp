#include "gradient/eligibility.h"

#include <torch/types.h>

#include "determinism.h"
#include "tensor_memory.h"

namespace snn {

Eligibility::Eligibility(NeuronImpl& neurons, std::function<bool()> recording,
                         std::function<double()> leak)
    : neurons_(&neurons), history_(neurons, std::move(recording)), leak_(std::move(leak)) {}

StateEntry Eligibility::add(const std::string& name, ConnectionLayerImpl& link, size_t port) {
  const size_t index = inputs_.size();
  inputs_.push_back({&link, port});
  const auto get = [this, index] {
    const Tensor traces = advanced()[index];
    return traces.defined() ? traces : at::empty({0});
  };
  const auto set = [this, index](const Tensor& value) {
    forget_call();
    inputs_[index].traces = value.numel() ? value.clone() : Tensor();
  };
  const auto check = [this, &link](const Tensor& value) {
    const auto kinds = static_cast<int64_t>(history_.state_count() + (leak_ ? 1 : 0));
    const int64_t batch = value.dim() == 4 ? value.size(1) : 1;
    return value.numel()
               ? expect_shape({kinds, batch, link.weight.size(0), link.weight.size(1) + 1}, value)
               : "";
  };
  return {name, Lifetime::transient, get, set, check};
}

void Eligibility::forget_call() {
  history_.clear();
  for (Synapses& input : inputs_) {
    input.arrivals.clear();
    input.steps = 0;
  }
}

// Connections run before their target, so the first to do so in a call finds the last call whole.
void Eligibility::arrive(const ConnectionLayerImpl& link) {
  const Placement wide = link.placement().wide();
  if (!history_.recording()) {  // the traces would lack these steps
    forget_call();
    for (Synapses& input : inputs_) input.traces.reset();
    return;
  }
  if (std::exchange(new_call_, false) && history_.steps() > 0) {
    const std::vector<Tensor> traces = advanced();
    forget_call();
    for (size_t k = 0; k < inputs_.size(); ++k) inputs_[k].traces = traces[k];
  }
  Synapses& input = *std::ranges::find(inputs_, &link, &Synapses::link);
  if (input.traces.defined()) input.traces = wide.convert(input.traces);
  // One step of a static input may stand for many.
  const int64_t steps = link.clock().step - neurons_->clock().step;
  const Tensor& axons = link.arrivals()->tensor();
  const Tensor& kept = input.arrivals.emplace_back(
      at::ones({steps, axons.size(1), axons.size(2) + 1}, wide.options()));
  kept.narrow(2, 0, axons.size(2)).copy_(axons);
  input.steps += steps;
  constexpr int64_t kManySteps = 2000;
  if (input.steps > kManySteps) {
    warn_once(concat(
        "e-prop keeps the steps of one call, and got more than ", kManySteps, "; for memory ",
        "that stays flat, pass fewer at a time, as the Trainer's option truncate does"));
  }
}

detail::NeuronGradients Eligibility::sweep(const Tensor& signal, int64_t seeded_state) const {
  detail::NeuronGradients g{.output = signal,
                            .state = std::vector<Tensor>(history_.state_count()),
                            .wanted = std::vector<bool>(neurons_->ports().size())};
  for (const Synapses& input : inputs_) g.wanted[input.port] = true;
  if (seeded_state >= 0) {
    const Tensor& like = inputs_[0].arrivals[0];
    g.state[seeded_state] = like.new_ones({like.size(1), size()});
  }
  history_.sweep(g);
  return g;
}

std::vector<Tensor> Eligibility::advanced() const {
  std::vector<Tensor> all, arrivals;
  const int64_t steps = history_.steps();
  for (const Synapses& input : inputs_) all.push_back(input.traces);
  if (steps == 0 || inputs_[0].steps != steps) return all;

  const OrdinaryTensors guard;
  const auto states = static_cast<int64_t>(history_.state_count()),
             kinds = states + (leak_ ? 1 : 0);
  for (size_t k = 0; k < inputs_.size(); ++k) {
    const Tensor& x = arrivals.emplace_back(at::cat(inputs_[k].arrivals));
    all[k] = empty_rows({kinds, x.size(1), size()}, x.size(2), {x.device(), x.scalar_type()});
  }
  const double kappa = leak_ ? leak_() : 0;
  for (int64_t kind = 0; kind < kinds; ++kind) {
    const bool filtered = kind == states;
    Tensor signal;
    if (filtered) {
      signal = at::pow(kappa, at::arange(steps - 1, -1, -1, arrivals[0].options()))
                   .view({-1, 1, 1})
                   .expand({-1, all[0].size(1), all[0].size(2)})
                   .contiguous();
    }
    const detail::NeuronGradients g = sweep(signal, filtered ? -1 : kind);
    for (size_t k = 0; k < inputs_.size(); ++k) {
      Tensor next = all[k][kind];
      in_fixed_order(neurons_->exact(), [&] {
        at::bmm_out(next, g.inputs[inputs_[k].port].permute({1, 2, 0}),
                    arrivals[k].transpose(0, 1));
      });
      const Tensor& before = inputs_[k].traces;
      if (!before.defined()) continue;
      for (int64_t s = 0; s < states; ++s) next.addcmul_(g.state[s].unsqueeze(2), before[s]);
      if (filtered) next.add_(before[states], std::pow(kappa, steps));
    }
  }
  return all;
}

detail::NeuronGradients Eligibility::learn(const Tensor& signal, const Tensor& earlier) const {
  detail::NeuronGradients g = sweep(signal);
  std::vector<Tensor> factors = g.state;
  if (earlier.defined()) factors.push_back(earlier);
  for (const Synapses& input : inputs_) {
    const ConnectionLayerImpl& link = *input.link;
    if (link.frozen()) continue;
    in_fixed_order(link.exact(), [&] {
      Tensor sums =
          g.inputs[input.port].flatten(0, 1).t().mm(at::cat(input.arrivals).flatten(0, 1));
      if (input.traces
              .defined()) {  // for each neuron, a product over the kinds of trace and the batch
        const Tensor by_neuron = at::cat(factors).t().unsqueeze(1);
        sums.unsqueeze(1).baddbmm_(by_neuron, input.traces.flatten(0, 1).transpose(0, 1));
      }
      const Tensor& gradient = gradient_of(link.weight).add_(sums.slice(1, 0, -1));
      if (link.mask.defined()) gradient.mul_(link.mask);
      if (link.bias.defined()) gradient_of(link.bias).add_(sums.select(1, -1));
    });
  }
  return g;
}

}  // namespace snn
