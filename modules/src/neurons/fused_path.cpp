// Advances a population by its model's fused kernel.
#include "snn/modules/neuron.h"

#include "tensor_memory.h"

namespace snn {
namespace {

NeuronPass::Rows rows_of(Signal* signal) {
  if (!signal) return {};
  if (signal->held()) return {signal->held()->data(), 0};
  if (signal->has_events() && signal->activity() == 0) return {};
  return {signal->data(), signal->batch() * signal->width()};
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

}  // namespace

void NeuronImpl::bind_fused() {
  pass_.firing = settings_.firing;
  pass_.batch = clock().batch;
  pass_.width = shape_.numel();
  pass_.slots = std::max(dynamics_->saved, 1) + (settings_.firing.saves_margin() ? 1 : 0);
  if (threshold_offset.defined()) {
    if (!is_rows(threshold_offset, shape_)) {
      const OrdinaryTensors guard;
      threshold_offset.set_data(empty_rows({}, shape_, placement()).copy_(threshold_offset));
    }
    pass_.offset = threshold_offset.const_data_ptr<float>();
  }
  if (norm) {
    pass_.scale = {norm->scale_.const_data_ptr<float>(), norm->options.num_features()};
    pass_.shift = {norm->shift_.const_data_ptr<float>(), norm->options.num_features()};
  }
}

void NeuronImpl::run_fused(Ports inputs, const SignalPtr& output, bool record) {
  activity_.path = "fused";
  pass_.steps = output->steps();
  for (size_t k = 0; k < inputs.size(); ++k) pass_.inputs[k] = rows_of(inputs[k].get());
  pass_.output = spiking() && !pass_.queue ? nullptr : output->write_data();
  if (spiking() && !pass_.queue) pass_.spikes = output->write_events(false);

  const int64_t saved_size = output->rows() * pass_.slots * pass_.width;
  if (record || (settings_.winner_take_all && (!saved_.defined() || saved_.numel() < saved_size))) {
    saved_ = empty_rows({}, saved_size, placement());
  }
  pass_.saved = saved_.defined() ? saved_.mutable_data_ptr<float>() : nullptr;
  if (pass_.width == 0) return output->write_silence();
  dynamics_->forward(pass_);

  if (record) return record_fused(inputs, output, std::exchange(saved_, {}));
  if (!settings_.winner_take_all) return;
  for (int64_t row = 0; row < output->rows(); ++row) {
    keep_winners(pass_.spikes, row, pass_.saved + row * pass_.slots * pass_.width,
                 shape_.is_image() ? shape_[0] : pass_.width);
  }
}

void NeuronImpl::record_fused(Ports inputs, const SignalPtr& output, const Tensor& saved) {
  std::vector<SignalPtr> sources;
  for (size_t k = 0; k < inputs.size(); ++k) sources.push_back(inputs[k]);
  output->needs_gradient = true;
  Tape& recorder = *tape();
  recorder.record([key = this, &recorder, sources, output, saved, pass = pass_,
                   dynamics = dynamics_, tables = tables_]() mutable {
    const Shape& shape = output->shape();
    const Placement& placement = output->placement();
    pass.queue = placement.queue();
    for (size_t k = 0; k < dynamics->states.size(); ++k) {
      Tensor& adjoint = recorder.adjoint(key, static_cast<int64_t>(k));
      if (!adjoint.defined()) adjoint = empty_rows({pass.batch}, shape, placement).zero_();
      if (!is_rows(adjoint, shape))
        adjoint = empty_rows({pass.batch}, shape, placement).copy_(adjoint);
      pass.state[k] = adjoint.mutable_data_ptr<float>();
    }
    std::optional<Signal> given;
    if (const Tensor gradient = std::exchange(output->gradient, {}); gradient.defined()) {
      const bool constant = gradient.stride(0) == 0;
      given.emplace(constant ? gradient.narrow(0, 0, 1) : gradient, placement);
      pass.output_gradient = {given->data(), constant ? 0 : pass.batch * pass.width};
    }
    std::vector<Tensor> gradients(sources.size());
    for (size_t k = 0; k < sources.size(); ++k) {
      if (!sources[k] || !sources[k]->needs_gradient) continue;
      // A neuron reads what it saved of a step before it writes that step's gradient.
      gradients[k] = k == 0 && pass.slots == 1
                         ? from_rows(saved.view({pass.steps, pass.batch, pass.width}), shape)
                         : empty_rows({pass.steps, pass.batch}, shape, placement);
      pass.input_gradients[k] = gradients[k].mutable_data_ptr<float>();
    }
    dynamics->backward(pass);
    for (size_t k = 0; k < sources.size(); ++k) {
      if (gradients[k].defined()) sources[k]->add_gradient(gradients[k]);
    }
  });
}

}  // namespace snn
