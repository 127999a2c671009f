#include "neurons/batch_steps.h"

#include <torch/types.h>

namespace snn::detail {
namespace {

// Step `t` of a pass, as a pass of its own without a norm.
NeuronPass single_step(NeuronPass pass, int64_t t) {
  const int64_t cells = pass.batch * pass.width;
  const auto skip = [t](auto*& data, int64_t stride) {
    if (data) data += t * stride;
  };
  pass.steps = 1;
  pass.scale = pass.shift = {};
  for (int port = 0; port < NeuronPass::most_ports; ++port) {
    skip(pass.inputs[port].data, pass.inputs[port].step_stride);
    for (auto& addend : pass.on_device.addends[port]) skip(addend.data, addend.step_stride);
    skip(pass.input_gradients[port], cells);
  }
  skip(pass.saved, pass.slots * cells);
  skip(pass.output, cells);
  skip(pass.slopes, cells);
  skip(pass.output_gradient.data, pass.output_gradient.step_stride);
  return pass;
}

}  // namespace

void BatchSteps::forward(const Dynamics& dynamics, const NeuronPass& pass, const Midway& midway,
                         bool record) {
  const int64_t cells = pass.batch * pass.width;
  const int64_t channels = shape_.is_image() ? shape_[0] : pass.width, count = cells / channels;
  if (midway.norm) norm_.emplace(*midway.norm, pass.steps, count);
  const bool keeps = record && norm_ && norm_->needs_sums();
  membranes_ = at::empty({keeps ? pass.steps : 1, count, channels}, placement_.options());

  for (int64_t t = 0; t < pass.steps; ++t) {
    NeuronPass step = single_step(pass, t), probing = step;
    Tensor v = membranes_.narrow(0, keeps ? t : 0, 1), sigma;
    probing.on_device.probe = v.mutable_data_ptr<float>();
    probing.saved = nullptr;
    dynamics.forward(probing);
    if (norm_) {
      norm_->measure(*midway.norm, v, t);
      const device::NormTables tables = norm_->tables(t, 1);
      step.scale = {tables.scale, channels};
      step.shift = {tables.shift, channels};
    }
    if (midway.normal.defined()) {  // sigma as in `NeuronImpl::training_noise`
      if (norm_) v = norm_->normalised(v, t);
      const bool image = shape_.is_image();
      sigma = image ? v.view({pass.batch, -1, channels}).std(at::IntArrayRef{1}, true).contiguous()
                    : v.std();
      step.on_device.noise = {midway.normal.const_data_ptr<float>() + t * cells,
                              static_cast<float>(midway.noise),
                              {sigma.const_data_ptr<float>(), image ? channels : 1},
                              image ? channels : 0};
    }
    dynamics.forward(step);
  }
}

void BatchSteps::backward(const Dynamics& dynamics, const NeuronPass& pass) const {
  if (!norm_) return dynamics.backward(pass);  // no gradient passes through the size of the noise
  const int64_t count = membranes_.size(1), channels = membranes_.size(2);
  const Tensor terms = at::empty({2, 1, count, channels}, placement_.options());
  for (int64_t t = pass.steps - 1; t >= 0; --t) {
    NeuronPass step = single_step(pass, t);
    const device::NormTables tables = norm_->tables(t, 1);
    if (norm_->needs_sums()) {
      step.on_device.membrane = membranes_.const_data_ptr<float>() + t * count * channels;
      step.on_device.mean = {tables.mean, channels};
      NeuronPass probing = step;
      probing.on_device.probe = terms.mutable_data_ptr<float>();
      dynamics.backward(probing);
      norm_->take_gradient(terms.sum(2), t);
    }
    step.scale = {tables.scale, channels};
    if (norm_->by_batch()) {
      step.on_device.slope = {tables.slope, channels};
      step.on_device.bias = {tables.bias, channels};
    }
    dynamics.backward(step);
  }
}

}  // namespace snn::detail
