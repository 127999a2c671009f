#include "snn/modules/functional.h"

#include "cpu/sampling.h"
#include "neurons/surrogates.h"
#include "tensor_memory.h"

namespace snn::functional {

Step neuron_step(const Dynamics& dynamics, const Firing& firing, const std::vector<Tensor>& inputs,
                 std::vector<Tensor> state) {
  const size_t count = dynamics.states.size() + (firing.refractory > 0 ? 1 : 0);
  if (inputs.empty() || inputs.size() > dynamics.ports.size() ||
      (!state.empty() && state.size() != count)) {
    throw ShapeError("this neuron takes 1 to ", dynamics.ports.size(), " inputs and ", count,
                     " state tensors, but got ", inputs.size(), " and ", state.size());
  }
  const torch::NoGradGuard no_autograd;
  const Tensor like = widened(inputs[0]);  // the state is float32 for 16-bit inputs
  const auto spread = [&](const Values& values) {
    const Tensor x = values.tensor().to(like.options());
    return like.dim() == 4 && x.dim() == 1 && x.size(0) == like.size(1) ? x.view({-1, 1, 1}) : x;
  };
  for (size_t k = state.size(); k < count; ++k) {
    state.push_back(at::zeros_like(like) +
                    spread(k < dynamics.initial.size() ? dynamics.initial[k] : 0.0));
  }
  std::vector<TensorValue> p, x(state.begin(), state.end()), in(inputs.begin(), inputs.end());
  p.reserve(dynamics.parameters.size());
  for (const Values& values : dynamics.parameters) p.emplace_back(spread(values));
  for (TensorValue& value : in) value = widened(value.raw);
  in.resize(dynamics.ports.size(), 0.0);
  Cell<TensorValue> cell{p.data(), x.data(), in.data(), x.back()};
  const TensorValue fired = dynamics.step(firing, cell, [] {});
  if (firing.refractory > 0) x.back() = cell.wait;
  for (size_t k = 0; k < count; ++k) state[k] = x[k].raw;
  const bool spikes = firing.output == Firing::Output::spikes;
  return {(spikes ? fired : cell.output).raw.to(inputs[0].options()), std::move(state)};
}

Tensor surrogate_slope(const Tensor& margin, const Firing& firing) {
  if (firing.surrogate == Firing::Surrogate::own) {
    return detail::own_surrogate_slope(firing, margin.detach());
  }
  return snn::surrogate_slope(firing, TensorValue(margin.detach())).raw.to(margin.options());
}

Tensor poisson(const Tensor& probability, const Clock& clock) {
  Signal rates(probability.to(at::kCPU, at::kFloat), {});
  Signal spikes(rates.steps(), rates.batch(), rates.shape(), {});
  const cpu::Draws draws{{static_cast<uint64_t>(clock.stream)},
                         clock.sample,
                         clock.step,
                         rates.steps(),
                         rates.batch()};
  cpu::bernoulli(draws, rates.events(), false, 1, rates.width(), spikes.write_events(false));
  return spikes.tensor().to(probability.options());
}

Tensor latency(const Tensor& x, int64_t duration, double threshold, int64_t first_step) {
  Shape along_time(std::vector<int64_t>(x.dim(), 1));
  along_time[0] = x.size(0);
  const Tensor now =
      at::arange(first_step, first_step + x.size(0), x.options().dtype(at::kLong)).view(along_time);
  const Tensor due = ((1 - widened(x.detach()).clamp(0, 1)) * (duration - 1)).round().to(at::kLong);
  return ((due == now) & (x > threshold)).to(x.scalar_type());
}

}  // namespace snn::functional
