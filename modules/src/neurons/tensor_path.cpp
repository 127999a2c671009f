// Advances a population by tensor operations: on any device and dtype, and for whatever the kernels
// lack.
#include "draws.h"
#include "neurons/membrane_probe.h"
#include "neurons/neuron_gradients.h"
#include "neurons/non_finite.h"
#include "neurons/surrogates.h"
#include "tensor_memory.h"

namespace snn {
namespace {

// What the backward pass needs of one step.
struct SavedStep {
  std::vector<TensorValue> state;
  TensorValue margin;
  std::function<Tensor(const Tensor&)> norm_backward;
  std::vector<TensorValue> start, inputs;  // where gradients are derived
};

struct TensorBackward {
  std::shared_ptr<const Dynamics> dynamics;
  Firing firing;
  std::vector<TensorValue> p;
  std::vector<SavedStep> saved;
  int64_t batch;
  Shape shape;
  Placement wide;

  Tensor zeros(const Shape& leading) const { return empty_rows(leading, shape, wide).zero_(); }

  void operator()(detail::NeuronGradients& gradients) {
    std::vector<TensorValue> g, g_in(dynamics->ports.size()), g_p(p.size());
    for (const Tensor& state : gradients.state)
      g.emplace_back(state.defined() ? state : zeros({batch}));
    gradients.inputs.clear();
    for (const bool wanted : gradients.wanted) {
      gradients.inputs.push_back(wanted ? zeros({std::ssize(saved), batch}) : Tensor());
    }
    for (int64_t t = std::ssize(saved) - 1; t >= 0; --t) {
      SavedStep& step = saved[t];
      Cell<TensorValue> cell{p.data(), step.state.data(), step.inputs.data()};
      cell.margin = step.margin;
      if (firing.surrogate == Firing::Surrogate::own) {
        cell.slope = detail::own_surrogate_slope(firing, step.margin.raw);
      }
      if (gradients.output.defined()) cell.output = widened(gradients.output[t]);
      if (!step.start.empty()) cell.start = step.start.data();
      cell.learned = gradients.learned();
      cell.g_p = g_p.data();
      dynamics->step_backward(firing, cell, g.data(), g_in.data(), [&] {
        g[0] = g[0].raw.to(wide.dtype);
        if (step.norm_backward) g[0] = step.norm_backward(g[0].raw);
      });
      for (const auto& [k, sums] : gradients.parameters) sums.add_(g_p[k].raw);
      for (size_t k = 0; k < gradients.wanted.size(); ++k) {
        if (gradients.wanted[k]) gradients.inputs[k][t].copy_(g_in[k].raw);
      }
    }
    for (size_t k = 0; k < g.size(); ++k) gradients.state[k] = zeros({batch}).add_(g[k].raw);
  }
};

// Of those that fired at one place, the first with the highest membrane.
Tensor winners(const Tensor& fired, const Tensor& membrane, const Shape& shape) {
  const auto grouped = [&](const Tensor& x) { return shape.is_image() ? x : x.flatten(1); };
  const Tensor best = grouped(membrane.masked_fill(~fired, -INFINITY)).argmax(1, true);
  return at::zeros_like(grouped(fired)).scatter_(1, best, true).view_as(fired) & fired;
}

}  // namespace

bool NeuronImpl::is_noisy() const {
  const int64_t values = shape_.is_image() ? shape_[1] * shape_[2] : clock().batch * shape_.numel();
  return settings_.noise > 0 && is_training() && values > 1;
}

// noise * sigma * N(0, 1), where sigma is the standard deviation of v over space, or over all of a
// vector's batch.
Tensor NeuronImpl::training_noise(const Tensor& v, int64_t t) const {
  const Tensor sigma = shape_.is_image() ? v.contiguous().std({2, 3}, 1, true) : v.std();
  return settings_.noise * sigma *
         draw_tensor(noise_draws(*this, t, 1), cpu::Distribution::normal, shape_,
                     placement().wide())[0];
}

detail::NeuronBackward NeuronImpl::run_tensors(Ports inputs, const SignalPtr& output, bool record) {
  activity_.path = "tensor";
  const Firing& firing = settings_.firing;
  const size_t state_count = dynamics_->states.size();
  const std::vector<TensorValue> p(constants_.begin(), constants_.end());
  std::vector<TensorValue> x;
  for (size_t k = 0; k < state_count; ++k) x.emplace_back(record ? state_[k].clone() : state_[k]);
  std::vector<TensorValue> in(dynamics_->ports.size(), 0.0);
  Cell<TensorValue> cell{p.data(), x.data(), in.data(), wait_, threshold_offset};
  const Tensor result = empty_rows({output->steps(), output->batch()}, shape_, placement());
  std::vector<SavedStep> saved;
  const bool derives = record && replays();
  std::vector<Tensor> given(inputs.size());
  for (size_t k = 0; k < inputs.size(); ++k) {
    if (inputs[k]) given[k] = derives ? kept(*inputs[k]) : inputs[k]->tensor();
  }

  for (int64_t t = 0; t < output->steps(); ++t) {
    for (size_t k = 0; k < inputs.size(); ++k) {
      if (inputs[k]) in[k] = widened(given[k][t]);
    }
    SavedStep step;
    if (derives) std::tie(step.start, step.inputs) = std::tie(x, in);
    Tensor membrane;
    const TensorValue fired = dynamics_->step(firing, cell, [&] {
      if (norm) x[0] = norm->normalise(x[0].raw, record ? &step.norm_backward : nullptr);
      membrane = x[0].raw;
      if (is_noisy()) x[0] = membrane + training_noise(membrane, t);
      step.state = x;
    });
    if (settings_.winner_take_all) {
      result[t].copy_(winners(fired.raw, step.state[0].raw, shape_));
    } else if (firing.output == Firing::Output::membrane) {
      result[t].copy_(membrane);
    } else {
      result[t].copy_(spiking() ? fired.raw : cell.output.raw);
    }
    if (placement().device.is_cpu() && non_finite_step_ == INT64_MAX && exact() &&
        detail::holds_non_finite(x[0].raw)) {
      non_finite_step_ = clock().step + t;
    }
    if (probe_) {
      probe_->membrane = membrane.clone();
      if (firing.fires) probe_->margin = cell.margin.raw;
    }
    if (!record) continue;
    if (firing.saves_margin()) step.margin = cell.margin;
    saved.push_back(std::move(step));
  }
  // The state stays in its tensors, so that what is bound to their memory stays right.
  for (size_t k = 0; k < state_count; ++k) state_[k].copy_(x[k].raw);
  if (wait_.defined()) wait_.copy_(cell.wait.raw);
  output->assign(result);
  if (!record) return {};
  return TensorBackward{dynamics_,         firing, p, std::move(saved), output->batch(), shape_,
                        placement().wide()};
}

}  // namespace snn
