// Advances a population by its model's fused kernel.
#include "snn/modules/neuron.h"

#include "connections/feedback.h"
#include "draws.h"
#include "internals.h"
#include "neurons/batch_steps.h"
#include "neurons/neuron_gradients.h"
#include "neurons/surrogates.h"
#include "tensor_memory.h"

namespace snn {
namespace {

NeuronPass::Rows rows_of(Signal* signal) {
  if (!signal) return {};
  if (signal->held()) return {signal->held()->data(), 0};
  if (signal->has_events() && signal->activity() == 0) return {};
  return {signal->data(), signal->batch() * signal->width()};
}

// Lazy rows are made by the thread that has their sample, so there must be samples enough for all.
bool reads_lazily(const NeuronPass& pass) {
  const int64_t threads = cpu::thread_count();
  return !pass.queue && (pass.batch % threads == 0 || pass.batch >= 4 * threads);
}

// A device kernel adds up the terms of a sum itself, unless there are too many.
void bind_input(NeuronPass& pass, size_t port, Signal* input) {
  auto& addends = pass.addends[port];
  if (pass.queue) std::ranges::fill(addends, NeuronPass::Rows());
  const size_t count = input ? Internals::terms_of(*input).size() : 0;
  if (count == 0 || count > 1 + std::size(addends)) {
    pass.inputs[port] = rows_of(input);
    return;
  }
  const auto& terms = Internals::terms_of(*input);
  pass.inputs[port] = rows_of(terms[0].get());
  for (size_t k = 1; k < count; ++k) addends[k - 1] = rows_of(terms[k].get());
}

// Leaves only the spike of the highest membrane in each run of `group` neurons.
void keep_winners(Events& spikes, int64_t row, const float* membrane, int64_t group) {
  const auto list = spikes[row];
  int32_t kept = 0;
  for (int32_t e = 0; e < list.count; ++e) {
    const int32_t n = list.index[e];
    if (kept == 0 || list.index[kept - 1] / group != n / group) {
      list.index[kept++] = n;
    } else if (membrane[n] > membrane[list.index[kept - 1]]) {
      list.index[kept - 1] = n;
    }
  }
  spikes.count[row] = kept;
}

// The backward step of one call of a fused kernel, with all that it reads.
struct FusedBackward {
  NeuronPass forward;
  std::shared_ptr<const Dynamics> dynamics;
  Shape shape;
  Placement placement;
  Tensor saved;
  std::vector<Tensor> inputs;  // if it replays the steps
  std::shared_ptr<const detail::BatchSteps> steps;
  std::shared_ptr<const std::vector<Tensor>> tables;  // what `forward` points into
  Tensor scale, shift;
  std::shared_ptr<detail::Feedback> feedback;

  // `values` `[T, B, ...]` as rows, which live in `holder`.
  NeuronPass::Rows rows(const Tensor& values, std::optional<Signal>& holder) const {
    if (!values.defined()) return {};
    const bool constant = values.stride(0) == 0;
    holder.emplace(constant ? values.narrow(0, 0, 1) : values, placement);
    return {holder->data(), constant ? 0 : forward.batch * forward.width};
  }

  void operator()(detail::NeuronGradients& g) const {
    NeuronPass pass = forward;
    pass.queue = placement.queue();
    // The forward pass's arrays may be gone by now.
    std::ranges::fill(pass.inputs, NeuronPass::Rows());
    for (auto& addends : pass.addends) std::ranges::fill(addends, NeuronPass::Rows());
    pass.output = pass.wait = nullptr;
    pass.offset = nullptr;
    pass.gradient_reader = g.lazy_output ? &g.lazy_output : nullptr;
    for (size_t k = 0; k < g.state.size(); ++k) {
      Tensor& state = g.state[k];
      if (!state.defined()) state = zero_rows({pass.batch}, shape, placement);
      if (!is_rows(state, shape)) state = empty_rows({pass.batch}, shape, placement).copy_(state);
      pass.state[k] = state.mutable_data_ptr<float>();
    }
    std::optional<Signal> output, replayed[NeuronPass::most_ports];
    pass.output_gradient = rows(g.output, output);
    for (size_t k = 0; k < inputs.size(); ++k) pass.inputs[k] = rows(inputs[k], replayed[k]);
    pass.learned = g.learned();
    for (const auto& [k, sums] : g.parameters)
      pass.parameter_gradients[k] = sums.mutable_data_ptr<float>();
    Tensor slopes;
    if (pass.firing.surrogate == Firing::Surrogate::own) {
      const Tensor margins = saved.view({-1, pass.slots, pass.width}).select(1, -1);
      slopes = detail::own_surrogate_slope(pass.firing, margins).contiguous();
      pass.slopes = slopes.const_data_ptr<float>();
    }
    g.inputs.assign(g.wanted.size(), {});
    for (size_t k = 0; k < g.wanted.size(); ++k) {
      if (!g.wanted[k]) continue;
      // A neuron reads what it saved of a step before it writes that step's gradient.
      g.inputs[k] = k == 0 && pass.slots == 1 && g.last
                        ? from_rows(saved.view({pass.steps, pass.batch, pass.width}), shape)
                        : empty_rows({pass.steps, pass.batch}, shape, placement);
      pass.input_gradients[k] = g.inputs[k].mutable_data_ptr<float>();
    }
    const NeuronPass::StepHook hook = feedback ? feedback->backward_hook(pass) : nullptr;
    pass.before_step = hook ? &hook : nullptr;
    steps ? steps->backward(*dynamics, pass) : dynamics->backward(pass);
  }
};

}  // namespace

void NeuronImpl::bind_fused() {
  pass_.firing = settings_.firing;
  pass_.batch = clock().batch;
  pass_.width = shape_.numel();
  if (threshold_offset.defined()) {
    if (!is_rows(threshold_offset, shape_)) {
      const OrdinaryTensors guard;
      threshold_offset.set_data(empty_rows({}, shape_, placement()).copy_(threshold_offset));
    }
    pass_.offset = threshold_offset.const_data_ptr<float>();
  }
  pass_.scale = pass_.shift = {};
  if (norm && norm->is_affine()) {
    pass_.scale = {norm->scale_.const_data_ptr<float>(), norm->options.num_features()};
    pass_.shift = {norm->shift_.const_data_ptr<float>(), norm->options.num_features()};
  }
}

detail::NeuronBackward NeuronImpl::run_fused(Ports inputs, const SignalPtr& output, bool record) {
  activity_.path = "fused";
  const bool stepwise = needs_batch_steps(record);
  pass_.steps = output->steps();
  pass_.first_step = clock().step;
  pass_.non_finite_step = stepwise || pass_.queue ? nullptr : &non_finite_step_;
  pass_.replays = record && replays();
  pass_.slots = (pass_.replays ? std::ssize(dynamics_->states) : std::max(dynamics_->saved, 1)) +
                (settings_.firing.saves_margin() ? 1 : 0);
  std::vector<Tensor> replayed(pass_.replays ? inputs.size() : 0);
  for (size_t k = 0; k < replayed.size(); ++k) {
    if (inputs[k]) replayed[k] = kept(*inputs[k]);
  }
  Signal* const first = inputs[0].get();
  // A user's subclass may look at its input, or at its output's gradient, after this.
  const bool plain = (record || (first && first->lazy())) && has_plain_process() &&
                     detail::has_library_kernels(*dynamics_);
  const bool by_rows = plain && !stepwise && reads_lazily(pass_);
  const cpu::RowReader lazy_input = first && first->lazy() && by_rows ? first->reader() : nullptr;
  for (size_t k = 0; k < inputs.size(); ++k)
    bind_input(pass_, k, k == 0 && lazy_input ? nullptr : inputs[k].get());
  pass_.output = spiking() && !pass_.queue ? nullptr : output->write_data();
  pass_.spikes = spiking() && !pass_.queue ? output->write_events(false) : Events();

  const int64_t saved_size = output->rows() * pass_.slots * pass_.width;
  // A neuron reads its input before it saves its state, which can therefore take that place.
  const bool in_place =
      plain && record && !pass_.queue && pass_.slots == 1 && !pass_.replays && first;
  if (const Tensor spare = in_place ? Internals::spare_rows(*first) : Tensor(); spare.defined()) {
    saved_ = spare.as_strided({saved_size}, {1});
  } else if (record ||
             (settings_.winner_take_all && (!saved_.defined() || saved_.numel() < saved_size))) {
    saved_ = empty_rows({}, saved_size, placement());
  }
  pass_.saved = saved_.defined() ? saved_.mutable_data_ptr<float>() : nullptr;
  if (pass_.width == 0) {
    output->write_silence();
    return {};
  }
  const NeuronPass::StepHook hook = feedback_ ? feedback_->forward_hook(pass_) : nullptr;
  pass_.before_step = hook ? &hook : nullptr;
  pass_.input_reader = lazy_input ? &lazy_input : nullptr;
  auto steps = stepwise ? run_batch_steps(record) : nullptr;
  if (!steps) dynamics_->forward(pass_);
  pass_.input_reader = nullptr;
  pass_.before_step = nullptr;

  if (record) {
    // A lazy gradient is added last, whereas `exact` results keep the order of the sweep.
    if (by_rows && !exact()) Internals::read_gradient_once(*output);
    return FusedBackward{pass_,
                         dynamics_,
                         shape_,
                         placement(),
                         std::exchange(saved_, {}),
                         std::move(replayed),
                         std::move(steps),
                         tables_,
                         norm ? norm->scale_ : Tensor(),
                         norm ? norm->shift_ : Tensor(),
                         feedback_};
  }
  for (int64_t row = 0; settings_.winner_take_all && row < output->rows(); ++row) {
    keep_winners(pass_.spikes, row, pass_.saved + row * pass_.slots * pass_.width,
                 shape_.is_image() ? shape_[0] : pass_.width);
  }
  return {};
}

// Whether each step needs sums over the whole batch, so that one pass cannot take them all.
bool NeuronImpl::needs_batch_steps(bool record) const {
  return (norm && (!norm->is_affine() || (record && !norm->frozen()))) || is_noisy();
}

std::shared_ptr<const detail::BatchSteps> NeuronImpl::run_batch_steps(bool record) {
  if (norm) norm->expect_fit_for_membrane();
  auto steps = std::make_shared<detail::BatchSteps>(shape_, placement());
  steps->forward(*dynamics_, pass_,
                 {norm ? norm.get() : nullptr, settings_.noise,
                  is_noisy() ? std::optional(noise_draws(*this, 0, pass_.steps)) : std::nullopt},
                 record);
  return steps;
}

}  // namespace snn
