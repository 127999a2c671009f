// Advances a population by tensor operations: on any device and dtype, and wherever a step needs
// statistics of the whole batch.
#include "draws.h"
#include "neurons/membrane_probe.h"
#include "tensor_memory.h"

namespace snn {
namespace {

// What the backward pass needs of one step.
struct SavedStep {
  std::vector<TensorValue> state;
  TensorValue margin;
  std::function<Tensor(const Tensor&)> norm_backward;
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

// N(0, 1) for so many steps of this call, from its step `first` on.
Tensor NeuronImpl::normal_noise(int64_t first, int64_t steps) const {
  auto draws = draws_of(*this, steps);
  draws.random = draws.random.fork(2);
  draws.first_step += first;
  return draw_tensor(draws, cpu::Distribution::normal, shape_, placement().wide());
}

// noise * sigma * N(0, 1), where sigma is the standard deviation of v over space, or over all of a
// vector's batch.
Tensor NeuronImpl::training_noise(const Tensor& v, int64_t t) const {
  const Tensor sigma = shape_.is_image() ? v.contiguous().std({2, 3}, 1, true) : v.std();
  return settings_.noise * sigma * normal_noise(t, 1)[0];
}

void NeuronImpl::run_tensors(Ports inputs, const SignalPtr& output, bool record) {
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

  for (int64_t t = 0; t < output->steps(); ++t) {
    for (size_t k = 0; k < inputs.size(); ++k) {
      if (inputs[k]) in[k] = widened(inputs[k]->tensor()[t]);
    }
    SavedStep step;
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
  if (!record) return;

  std::vector<SignalPtr> sources;
  for (size_t k = 0; k < inputs.size(); ++k) sources.push_back(inputs[k]);
  output->needs_gradient = true;
  Tape& recorder = *tape();
  recorder.record([key = this, &recorder, sources, output, p, firing, dynamics = dynamics_,
                   saved = std::move(saved)]() mutable {
    const Placement wide = output->placement().wide();
    const auto zeros = [&](const Shape& leading) {
      return empty_rows(leading, output->shape(), wide).zero_();
    };
    std::vector<TensorValue> g, g_in(sources.size());
    for (int64_t k = 0; k < std::ssize(dynamics->states); ++k) {
      const Tensor& adjoint = recorder.adjoint(key, k);
      g.emplace_back(adjoint.defined() ? adjoint : zeros({output->batch()}));
    }
    std::vector<Tensor> gradients(sources.size());
    for (Tensor& gradient : gradients) gradient = zeros({output->steps(), output->batch()});
    for (int64_t t = output->steps() - 1; t >= 0; --t) {
      SavedStep& step = saved[t];
      Cell<TensorValue> back{p.data(), step.state.data(), nullptr};
      back.margin = step.margin;
      if (output->gradient.defined()) back.output = widened(output->gradient[t]);
      dynamics->step_backward(firing, back, g.data(), g_in.data(), [&] {
        g[0] = g[0].raw.to(wide.dtype);
        if (step.norm_backward) g[0] = step.norm_backward(g[0].raw);
      });
      for (size_t k = 0; k < sources.size(); ++k) gradients[k][t].copy_(g_in[k].raw);
    }
    for (int64_t k = 0; k < std::ssize(g); ++k) {
      recorder.adjoint(key, k) = zeros({output->batch()}).add_(g[k].raw);
    }
    for (size_t k = 0; k < sources.size(); ++k) {
      if (sources[k]) sources[k]->add_gradient(gradients[k]);
    }
  });
}

}  // namespace snn
