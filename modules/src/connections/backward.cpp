// How a connection carries gradients back.
#include <c10/util/ScopeExit.h>

#include "cpu/gather.h"
#include "determinism.h"
#include "snn/modules/connection.h"
#include "tensor_memory.h"

namespace snn {

// Single steps, as inside a cycle, whose weight gradient is one product once the sweep has passed
// them all. A product for each would be many small launches.
struct ConnectionLayerImpl::LateGradient {
  static constexpr int64_t kMostEntries = int64_t{1} << 24;  // that wait, to bound the memory

  const Tape* tape;
  Shape sources;
  std::vector<Tensor> axons = {}, gradients = {};  // each `[1, B, ...]`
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
                                          const SignalPtr& output, bool by_events) {
  output->needs_gradient = axons->needs_values = true;
  BackwardStep step{axons, output, source_shape_, frozen()};
  if (!by_events) step.values = tape.keep(axons->tensor());
  // A 16-bit product would round the sum, which is otherwise kept in float32.
  if (!output->native() && output->steps() == 1 && !frozen() && placement() == placement().wide()) {
    step.late = late_gradient(tape);
  }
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
  if (!output.gradient.defined() && !output.lazy_gradient) return;
  // The hooks of a subclass read its geometry and `weight`, so those go back to this step's.
  if (step.sources != source_shape_) bind_shape(step.sources);
  bind_tensors();

  Signal g(output.steps(), output.batch(), output.shape(), placement());
  if (output.lazy_gradient) {
    g.write_lazily(std::exchange(output.lazy_gradient, {}));
  } else {
    g.assign(std::exchange(output.gradient, {}));
  }
  if (LateGradient* late = step.late.get()) {
    late->axons.push_back(step.values);
    late->gradients.push_back(g.tensor());
    late->entries += step.values.numel() + g.tensor().numel();
    if (late->entries > LateGradient::kMostEntries) add_gradient(*late);
  } else if (!step.frozen && step.values.defined()) {
    add_gradient(step.values, g);
  } else if (!step.frozen) {
    const Tensor& gradient = gradient_of(weight);
    if (has_synapse_delays()) {
      ConnectionLayerImpl::gather_gradient(axons, g, gradient.mutable_data_ptr<float>());
    } else {
      gather_gradient(axons, g, gradient.mutable_data_ptr<float>());
    }
    if (mask.defined()) gradient.mul_(mask);
  }
  if (!axons.needs_gradient) return;
  const auto use_weight = [this](const Tensor& values) {
    weight = values;
    if (placement().native()) weights_ = weight.const_data_ptr<float>();
  };
  const auto restore = c10::make_scope_exit([&, live = weight] { use_weight(live); });
  if (step.weight.defined()) use_weight(step.weight);
  axons.add_gradient(input_gradient(g));
}

void ConnectionLayerImpl::add_gradient(const Tensor& axons, Signal& g) {
  const Tensor& gradient = gradient_of(weight);
  gradient.add_(correlate(axons.flatten(0, 1), g.tensor().flatten(0, 1)));
  if (mask.defined()) gradient.mul_(mask);
  add_bias_gradient(g);
}

void ConnectionLayerImpl::add_gradient(LateGradient& late) {
  if (late.axons.empty()) return;
  if (late.sources != source_shape_) bind_shape(late.sources);
  const auto joined = [](std::vector<Tensor>& steps) {
    const std::vector<Tensor> taken = std::exchange(steps, {});
    return taken.size() == 1 ? taken[0] : at::cat(taken, 1);
  };
  late.entries = 0;
  Signal g(joined(late.gradients), placement());
  add_gradient(joined(late.axons), g);
}

Tensor ConnectionLayerImpl::input_gradient(Signal& g) {
  if (g.native() && !has_synapse_delays()) {
    if (Tensor result = propagate_backward(g); result.defined()) return result;
  }
  return transmit_back(g.tensor().flatten(0, 1), weight).unflatten(0, {g.steps(), g.batch()});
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
