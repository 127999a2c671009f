// How a connection carries gradients back.
#include <c10/util/ScopeExit.h>

#include "cpu/gather.h"
#include "determinism.h"
#include "internals.h"
#include "snn/modules/connection.h"
#include "tensor_memory.h"

namespace snn {

// Single steps, as inside a cycle, whose weight gradient is one product once the sweep has passed
// them all. A product for each would be many small launches, or many passes over the weights.
struct ConnectionLayerImpl::LateGradient {
  const Tape* tape;
  Shape sources;
  std::vector<SignalPtr> axons = {}, gradients = {};
  int64_t entries = 0;
};

// What the backward pass needs of one forward call, whatever the connection has done since.
struct ConnectionLayerImpl::BackwardStep {
  SignalPtr axons, output;
  Shape sources;
  bool frozen;
  Tensor values = {};  // of the axons, unless the forward call worked from their events
  Tensor weight = {};  // a copy, where a rule changes the weights from step to step
  std::shared_ptr<LateGradient> late = {};
};

// It is recorded before the first of its steps, and so runs after the last.
std::shared_ptr<ConnectionLayerImpl::LateGradient> ConnectionLayerImpl::late_gradient(Tape& tape) {
  auto late = late_.lock();
  if (late && late->tape == &tape && late->sources == source_shape_) return late;
  late_ = late = std::make_shared<LateGradient>(LateGradient{&tape, source_shape_});
  tape.record([this, late] { add_gradient(*late); });
  return late;
}

void ConnectionLayerImpl::record_backward(Tape& tape, const SignalPtr& axons,
                                          const SignalPtr& output, bool by_kernels) {
  output->needs_gradient = axons->needs_values = true;
  BackwardStep step{axons, output, source_shape_, frozen()};
  if (!by_kernels) step.values = tape.keep(axons->tensor());
  // A 16-bit product would round the sum, which is otherwise kept in float32.
  // `exact` results on the CPU keep the order of single steps.
  const bool may_wait = output->native() ? by_kernels && !exact() && !axons->held()
                                         : placement() == placement().wide();
  if (may_wait && output->steps() == 1 && !frozen()) step.late = late_gradient(tape);
  for (const Tensor& buffer : structure_) tape.expect_unchanged(*this, "wiring", buffer);
  if (axons->needs_gradient && !observed()) {
    tape.expect_unchanged(*this, "weight", weight);
  } else if (axons->needs_gradient) {
    // On a device, comparing would wait for it.
    const bool same = recorded_weight_.defined() && weight.is_cpu() && recorded_weight_.is_cpu() &&
                      recorded_weight_.dtype() == weight.dtype() && recorded_weight_.equal(weight);
    if (!same) recorded_weight_ = weight.clone();
    step.weight = recorded_weight_;
  }
  tape.record([this, step = std::move(step)] { backward(step); });
}

void ConnectionLayerImpl::backward(const BackwardStep& step) {
  Signal &axons = *step.axons, &output = *step.output;
  recorded_weight_.reset();
  const SignalPtr g = Internals::take_gradient(output);
  if (!g) return;
  // The hooks of a subclass read its geometry and `weight`, so those go back to this step's.
  if (step.sources != source_shape_) bind_shape(step.sources);
  bind_tensors();

  if (LateGradient* late = step.late.get()) {
    late->axons.push_back(step.values.defined() ? std::make_shared<Signal>(step.values, placement())
                                                : step.axons);
    late->gradients.push_back(g);
    late->entries += axons.rows() * (axons.width() + g->width());
    // So many may wait: on the CPU, about what a cache holds.
    const int64_t most = g->native() ? std::max<int64_t>(1 << 19, 4 * weight.numel()) : 1 << 24;
    if (late->entries > most) add_gradient(*late);
  } else if (!step.frozen) {
    step.values.defined() ? add_gradient(step.values, *g) : add_gradient(axons, *g);
  }
  if (!axons.needs_gradient) return;
  const auto use_weight = [this](const Tensor& values) {
    weight = values;
    if (placement().native()) weights_ = weight.const_data_ptr<float>();
  };
  const auto restore = c10::make_scope_exit([&, live = weight] { use_weight(live); });
  if (step.weight.defined()) use_weight(step.weight);
  add_input_gradient(axons, g);
}

void ConnectionLayerImpl::add_gradient(const Tensor& axons, Signal& g) {
  const Tensor& gradient = gradient_of(weight);
  gradient.add_(correlate(axons.flatten(0, 1), g.tensor().flatten(0, 1)));
  if (mask.defined()) gradient.mul_(mask);
  add_bias_gradient(g);
}

void ConnectionLayerImpl::add_gradient(Signal& axons, Signal& g) {
  const Tensor& gradient = gradient_of(weight);
  auto* const sums = gradient.mutable_data_ptr<float>();
  if (has_synapse_delays()) {
    ConnectionLayerImpl::gather_gradient(axons, g, sums);
  } else if (!exact() && has_dense_kernels(axons.rows()) && !gradient_prefers_events(axons)) {
    add_dense_gradient(axons, g, sums);
  } else {
    gather_gradient(axons, g, sums);
  }
  if (mask.defined()) gradient.mul_(mask);
}

void ConnectionLayerImpl::add_gradient(LateGradient& late) {
  if (late.axons.empty()) return;
  if (late.sources != source_shape_) bind_shape(late.sources);
  late.entries = 0;
  const auto joined = [&](std::vector<SignalPtr>& waiting, bool as_events) {
    const std::vector<SignalPtr> steps = std::exchange(waiting, {});
    if (steps.size() == 1) return steps[0];
    if (!placement().native()) {
      std::vector<Tensor> values;
      for (const SignalPtr& step : steps) values.push_back(step->tensor());
      return std::make_shared<Signal>(at::cat(values, 1), placement());
    }
    auto all =
        std::make_shared<Signal>(steps.size(), steps[0]->batch(), steps[0]->shape(), placement());
    if (!as_events) {
      float* const rows = all->write_data();
      const int64_t size = steps[0]->rows() * steps[0]->width();
      for (const SignalPtr& step : steps) step->data();
      cpu::parallel_for(all->steps(), size / 4, [&](int64_t begin, int64_t end) {
        for (int64_t t = begin; t < end; ++t) std::copy_n(steps[t]->data(), size, rows + t * size);
      });
      return all;
    }
    for (int64_t t = 0; t < all->steps(); ++t) {
      steps[t]->events();
      all->put_step(t, *steps[t]);
    }
    return all;
  };
  const SignalPtr axons = joined(late.axons, true), g = joined(late.gradients, false);
  placement().native() ? add_gradient(*axons, *g) : add_gradient(axons->tensor(), *g);
}

void ConnectionLayerImpl::add_input_gradient(Signal& axons, const SignalPtr& g) {
  if (g->native() && !has_synapse_delays()) {
    if (!exact() && has_dense_kernels(g->rows())) return propagate_dense_backward(g, axons);
    if (const Tensor result = propagate_backward(*g); result.defined())
      return axons.add_gradient(result);
  }
  axons.add_gradient(
      transmit_back(g->tensor().flatten(0, 1), weight).unflatten(0, {g->steps(), g->batch()}));
}

// The transpose of `transmit`.
Tensor ConnectionLayerImpl::transmit_back(const Tensor& targets, const Tensor& weights) const {
  if (!has_synapse_delays()) return apply_transposed(targets, weights);
  std::vector<Tensor> by_delay;
  for (int64_t d = min_delay_; d <= max_delay_; ++d) {
    by_delay.push_back(to_rows(apply_transposed(targets, weights * (delay == d)), source_shape_));
  }
  return at::cat(by_delay, -1);
}

void ConnectionLayerImpl::gather_gradient(Signal& input, Signal& output_gradient, float* gradient) {
  const Events& events = input.events();
  for (int64_t r = 0; r < input.rows(); ++r) {
    const float* const g = output_gradient.data() + r * output_gradient.width();
    const auto row = events[r];
    for (int32_t e = 0; e < row.count; ++e) {
      const Fan fan = outgoing(row.index[e]);
      for (int64_t k = 0; k < fan.count; ++k)
        gradient[fan.slot(k)] += row.at(e) * g[fan.partner(k)];
    }
  }
  add_bias_gradient(output_gradient);
}

void ConnectionLayerImpl::add_bias_gradient(Signal& g) {
  if (!bias.defined()) return;
  const int64_t channels = bias.numel();
  if (has_channels_first()) {
    in_fixed_order(exact(), [&] { gradient_of(bias).add_(widened(g.tensor()).sum({0, 1, 3})); });
  } else if (g.native()) {
    cpu::add_column_sums(g.data(), g.rows() * g.width() / channels, channels,
                         gradient_of(bias).mutable_data_ptr<float>());
  } else {
    gradient_of(bias).add_(to_rows(widened(g.tensor()), g.shape()).reshape({-1, channels}).sum(0));
  }
}

}  // namespace snn
