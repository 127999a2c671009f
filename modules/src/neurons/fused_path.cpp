// Advances a population by its model's fused kernel.
#include "snn/modules/neuron.h"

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

// A device kernel adds up the terms of a sum itself, unless there are too many.
void bind_input(NeuronPass& pass, size_t port, Signal* input) {
  auto& addends = pass.on_device.addends[port];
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
  Tensor scale;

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
    pass.on_device = {};
    pass.output = pass.wait = nullptr;
    pass.offset = pass.shift.data = nullptr;
    for (size_t k = 0; k < g.state.size(); ++k) {
      Tensor& state = g.state[k];
      if (!state.defined()) state = empty_rows({pass.batch}, shape, placement).zero_();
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
  if (norm && norm->is_affine()) {
    pass_.scale = {norm->scale_.const_data_ptr<float>(), norm->options.num_features()};
    pass_.shift = {norm->shift_.const_data_ptr<float>(), norm->options.num_features()};
  }
}

detail::NeuronBackward NeuronImpl::run_fused(Ports inputs, const SignalPtr& output, bool record) {
  activity_.path = "fused";
  pass_.steps = output->steps();
  pass_.replays = record && replays();
  pass_.slots = (pass_.replays ? std::ssize(dynamics_->states) : std::max(dynamics_->saved, 1)) +
                (settings_.firing.saves_margin() ? 1 : 0);
  std::vector<Tensor> replayed(pass_.replays ? inputs.size() : 0);
  for (size_t k = 0; k < replayed.size(); ++k) {
    if (inputs[k]) replayed[k] = kept(*inputs[k]);
  }
  for (size_t k = 0; k < inputs.size(); ++k) bind_input(pass_, k, inputs[k].get());
  pass_.output = spiking() && !pass_.queue ? nullptr : output->write_data();
  pass_.spikes = spiking() && !pass_.queue ? output->write_events(false) : Events();

  const int64_t saved_size = output->rows() * pass_.slots * pass_.width;
  if (record || (settings_.winner_take_all && (!saved_.defined() || saved_.numel() < saved_size))) {
    saved_ = empty_rows({}, saved_size, placement());
  }
  pass_.saved = saved_.defined() ? saved_.mutable_data_ptr<float>() : nullptr;
  if (pass_.width == 0) {
    output->write_silence();
    return {};
  }
  auto steps = pass_.queue ? run_batch_steps(record) : nullptr;
  if (!steps) dynamics_->forward(pass_);

  if (record) {
    return FusedBackward{pass_,
                         dynamics_,
                         shape_,
                         placement(),
                         std::exchange(saved_, {}),
                         std::move(replayed),
                         std::move(steps),
                         tables_,
                         norm ? norm->scale_ : Tensor()};
  }
  for (int64_t row = 0; settings_.winner_take_all && row < output->rows(); ++row) {
    keep_winners(pass_.spikes, row, pass_.saved + row * pass_.slots * pass_.width,
                 shape_.is_image() ? shape_[0] : pass_.width);
  }
  return {};
}

// Does nothing, and returns null, if one launch can take all the steps.
std::shared_ptr<const detail::BatchSteps> NeuronImpl::run_batch_steps(bool record) {
  const bool learning_norm = norm && (!norm->is_affine() || (record && !norm->frozen()));
  if (!learning_norm && !is_noisy()) return nullptr;
  if (norm) norm->expect_fit_for_membrane();
  auto steps = std::make_shared<detail::BatchSteps>(shape_, placement());
  steps->forward(*dynamics_, pass_,
                 {norm ? norm.get() : nullptr, settings_.noise,
                  is_noisy() ? normal_noise(0, pass_.steps) : Tensor()},
                 record);
  return steps;
}

}  // namespace snn
