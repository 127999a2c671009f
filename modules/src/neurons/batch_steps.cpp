#include "neurons/batch_steps.h"

#include <torch/types.h>

#include "cpu/statistics.h"
#include "draws.h"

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
    for (auto& addend : pass.addends[port]) skip(addend.data, addend.step_stride);
    skip(pass.input_gradients[port], cells);
  }
  skip(pass.saved, pass.slots * cells);
  skip(pass.output, cells);
  skip(pass.spikes.count, pass.batch);
  skip(pass.spikes.index, pass.batch * pass.spikes.stride);
  skip(pass.slopes, cells);
  skip(pass.output_gradient.data, pass.output_gradient.step_stride);
  return pass;
}

}  // namespace

// Sigma is as in `NeuronImpl::training_noise`.
auto BatchSteps::noise_on_device(const Midway& midway, const Tensor& v, const Tensor& normal) const
    -> Noise {
  const bool image = shape_.is_image();
  const int64_t channels = v.size(2);
  const Tensor sigma =
      image ? v.view({normal.size(0), -1, channels}).std(at::IntArrayRef{1}, true).contiguous()
            : v.std();
  return {{normal.const_data_ptr<float>(),
           static_cast<float>(midway.noise),
           {sigma.const_data_ptr<float>(), image ? channels : 1},
           image ? channels : 0},
          normal,
          sigma};
}

auto BatchSteps::noise_on_cpu(const Midway& midway, const Tensor& v, int64_t t) const -> Noise {
  cpu::Draws draws = *midway.draws;
  draws.first_step += t;
  draws.steps = 1;
  const Tensor normal = empty_rows({draws.batch}, shape_, placement_);
  cpu::draw_normal_quickly(draws, shape_.numel(), normal.mutable_data_ptr<float>());

  const bool image = shape_.is_image();
  const int64_t samples = image ? draws.batch : 1, channels = image ? shape_[0] : 1;
  const int64_t count = v.numel() / (samples * channels), pitch = channels + NeuronPass::padding;
  std::vector<float> means(samples * channels), variances(means.size());
  cpu::moments(v.const_data_ptr<float>(), {samples, count, channels}, means.data(),
               variances.data());
  const Tensor sigma = empty_rows({samples}, pitch, placement_);
  auto* const table = sigma.mutable_data_ptr<float>();
  const float unbiased = static_cast<float>(count) / static_cast<float>(count - 1);
  for (int64_t i = 0; i < samples * pitch; ++i)
    table[i] = std::sqrt(unbiased * variances[i / pitch * channels + i % pitch % channels]);
  return {{normal.const_data_ptr<float>(),
           static_cast<float>(midway.noise),
           {table, channels},
           image ? pitch : 0},
          normal,
          sigma};
}

void BatchSteps::forward(const Dynamics& dynamics, const NeuronPass& pass, const Midway& midway,
                         bool record) {
  const int64_t cells = pass.batch * pass.width;
  const int64_t channels = shape_.is_image() ? shape_[0] : pass.width, count = cells / channels;
  if (midway.norm) norm_.emplace(*midway.norm, pass.steps, count);
  const bool keeps = record && norm_ && norm_->needs_sums();
  membranes_ = empty_rows({keeps ? pass.steps : 1, count}, channels, placement_);
  const Tensor normal =
      midway.draws && pass.queue
          ? draw_tensor(*midway.draws, cpu::Distribution::normal, shape_, placement_)
          : Tensor();

  for (int64_t t = 0; t < pass.steps; ++t) {
    NeuronPass step = single_step(pass, t), probing = step;
    Tensor v = membranes_.narrow(0, keeps ? t : 0, 1);
    probing.midway.probe = v.mutable_data_ptr<float>();
    probing.saved = nullptr;
    dynamics.forward(probing);
    if (norm_) {
      norm_->measure(*midway.norm, v, t);
      const device::NormTables tables = norm_->tables(t, 1);
      step.scale = {tables.scale, channels};
      step.shift = {tables.shift, channels};
    }
    Noise noise;
    if (midway.draws) {
      if (norm_) v = norm_->normalised(v, t);
      noise = pass.queue ? noise_on_device(midway, v, normal[t]) : noise_on_cpu(midway, v, t);
      step.midway.noise = noise.arrays;
      if (pass.replays) noise_.push_back(noise);
    }
    dynamics.forward(step);
  }
}

// No gradient passes through the size of the noise.
void BatchSteps::backward(const Dynamics& dynamics, const NeuronPass& pass) const {
  if (!norm_ && noise_.empty()) return dynamics.backward(pass);
  const int64_t count = membranes_.size(1), channels = membranes_.size(2);
  const Tensor terms = empty_rows({pass.queue ? 2 : 1, count}, channels, placement_);
  for (int64_t t = pass.steps - 1; t >= 0; --t) {
    NeuronPass step = single_step(pass, t);
    if (!noise_.empty()) step.midway.noise = noise_[t].arrays;
    if (!norm_) {
      dynamics.backward(step);
      continue;
    }
    const device::NormTables tables = norm_->tables(t, 1);
    step.scale = {tables.scale, channels};
    step.shift = {tables.shift, channels};
    if (norm_->needs_sums()) {
      step.midway.membrane = membranes_.const_data_ptr<float>() + t * count * channels;
      step.midway.mean = {tables.mean, channels};
      NeuronPass probing = step;
      probing.midway.probe = terms.mutable_data_ptr<float>();
      dynamics.backward(probing);
      pass.queue ? norm_->take_sums(terms.sum(1).unsqueeze(1), t)
                 : norm_->take_gradient(membranes_.narrow(0, t, 1), terms, t);
    }
    if (norm_->by_batch()) {
      step.midway.slope = {tables.slope, channels};
      step.midway.bias = {tables.bias, channels};
    }
    dynamics.backward(step);
  }
}

}  // namespace snn::detail
