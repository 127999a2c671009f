#pragma once

#include "snn/modules/neurons.h"

/// The steps of the modules as pure functions of tensors: the same equations, with no state.
namespace snn::functional {

struct Step {
  Tensor output;
  /// The model's variables in its own order, v first, and then the refractory steps left, if any.
  std::vector<Tensor> state;
};

/// One step of any model. `inputs` go to its ports in order; an empty `state` is the initial one.
/// Norms, noise, traces, homeostasis and winner-take-all belong to the modules.
Step neuron_step(const Dynamics& dynamics, const Firing& firing, const std::vector<Tensor>& inputs,
                 std::vector<Tensor> state = {});

/// The same from a neuron's options:
///
///     auto [spikes, state] = functional::neuron_step(LIFOptions().decay(0.9), current);
template <std::derived_from<OptionSet> NeuronType>
Step neuron_step(const NeuronType& options, const Tensor& input, std::vector<Tensor> state = {}) {
  options.validate();
  if (!options.settings().learn.empty()) {
    throw Error("a function holds no learned values; give them as options, or use the module");
  }
  return neuron_step(*options.dynamics(options.dt().value_or(1)), options.settings().firing,
                     {input}, std::move(state));
}

/// A trace after one more step of `spikes`.
Tensor trace_step(const Tensor& trace, const Tensor& spikes, const TraceOptions& options,
                  double dt = 1);

/// What stands in for d spike / d v, at `margin` = v - threshold.
Tensor surrogate_slope(const Tensor& margin, const Firing& firing);

/// Spikes `[T, B, ...]` with the probabilities `[T, B, ...]`. The clock's stream, sample and step
/// address the random numbers, so that every device draws the same spikes.
Tensor poisson(const Tensor& probability, const Clock& clock);

/// Latency-coded spikes `[T, B, ...]` of `x` `[T, B, ...]`, from step `first_step` on.
Tensor latency(const Tensor& x, int64_t duration, double threshold = 0, int64_t first_step = 0);

}  // namespace snn::functional
