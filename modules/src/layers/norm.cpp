#include "snn/modules/norm.h"

#include "cpu/pointwise.h"
#include "snn/modules/model.h"

namespace snn {

BatchNormImpl::BatchNormImpl(const BatchNormOptions& given) : Configured(given) {
  const int64_t features = options.num_features();
  weight = register_parameter("weight", torch::empty(features), false);
  bias = register_parameter("bias", torch::empty(features), false);
  running_mean = register_buffer("running_mean", torch::empty(features));
  running_var = register_buffer("running_var", torch::empty(features));
  num_batches_tracked = register_buffer("num_batches_tracked", torch::empty({}, torch::kInt64));
  declare("adapting", adapting_);
  reset_parameters();
}

void BatchNormImpl::reset_parameters() {
  for (const Tensor& tensor : {weight, running_var}) tensor.fill_(1);
  for (const Tensor& tensor : {bias, running_mean, num_batches_tracked}) tensor.zero_();
}

Shape BatchNormImpl::prepare(const Shape& input) {
  const int64_t features = options.num_features();
  if (input[0] != features || (input.size() != 1 && !input.is_image())) {
    throw ShapeError(label(), " normalises vectors or images of ", features, " channels, but gets ",
                     c10::IntArrayRef(input), "; make the sizes agree");
  }
  if (!is_affine()) return input;
  if (!placement().native()) {
    scale_ = weight / (running_var + options.eps()).sqrt();
    shift_ = bias - running_mean * scale_;
    return input;
  }
  const auto *gamma = weight.const_data_ptr<float>(), *beta = bias.const_data_ptr<float>();
  const auto *mean = running_mean.const_data_ptr<float>(),
             *var = running_var.const_data_ptr<float>();
  const auto eps = static_cast<float>(options.eps());
  const int64_t size = features + NeuronPass::padding;
  for (Tensor* table : {&scale_, &shift_}) {
    if (!table->defined() || table->numel() != size) *table = at::empty({size}, at::kFloat);
  }
  auto *scale = scale_.mutable_data_ptr<float>(), *shift = shift_.mutable_data_ptr<float>();
  for (int64_t c = 0; c < size; ++c) {
    scale[c] = c < features ? gamma[c] / std::sqrt(var[c] + eps) : scale[c - features];
    shift[c] = c < features ? beta[c] - mean[c] * scale[c] : shift[c - features];
  }
  return input;
}

// The weight of this step in the running statistics.
double BatchNormImpl::count_step() {
  num_batches_tracked.add_(1);
  return options.momentum() > 0 ? options.momentum() : 1 / num_batches_tracked.item<double>();
}

// With d = x - mean: mean += m <d>, and var <- (1 - m) var + m (<d^2> - m <d>^2), which is the
// variance of the mixture, and so needs no more than one sample.
void BatchNormImpl::adapt(const Tensor& x) {
  const double m = count_step();
  const Tensor d = x.movedim(1, -1).flatten(0, -2) - running_mean;
  const Tensor drift = d.mean(0);
  running_var.lerp_(d.square().mean(0) - m * drift.square(), m);
  running_mean.add_(drift, m);
}

Tensor BatchNormImpl::normalise(const Tensor& given,
                                std::function<Tensor(const Tensor&)>* backward) {
  // One layout, whatever the input's, because the order of the sums follows it.
  const Tensor x = given.contiguous(given.dim() == 4 ? at::MemoryFormat::ChannelsLast
                                                     : at::MemoryFormat::Contiguous);
  const bool by_batch = is_training() && !adapting();
  if (by_batch && x.numel() == x.size(1)) {
    throw ShapeError(label(),
                     " cannot take the statistics of a single sample; use a larger batch, ",
                     "eval(), or adapt_norms()");
  }
  if (adapting()) adapt(x);
  const auto [y, mean, inverse_std] =
      at::native_batch_norm(x, weight, bias, running_mean, running_var, by_batch,
                            by_batch ? count_step() : 0, options.eps());
  if (!backward) return y;
  *backward = [this, x, by_batch, mean = by_batch ? mean : running_mean.clone(),
               spread = by_batch ? inverse_std : running_var.clone()](const Tensor& gradient) {
    const Tensor none;
    const auto [g_x, g_weight, g_bias] = at::native_batch_norm_backward(
        at::empty_like(x).copy_(gradient), x, weight, by_batch ? none : mean,
        by_batch ? none : spread, by_batch ? mean : none, by_batch ? spread : none, by_batch,
        options.eps(), {true, !frozen(), !frozen()});
    if (!frozen()) {
      gradient_of(weight).add_(g_weight);
      gradient_of(bias).add_(g_bias);
    }
    return g_x;
  };
  return y;
}

void BatchNormImpl::process(Ports inputs, SignalPtr& output) {
  const SignalPtr& input = inputs[0];
  const bool record = tape() && (input->needs_gradient || !frozen());
  if (input->native() && is_affine() && !record) {
    activity_.path = "fused";
    return cpu::affine(input->data(), input->rows(), input->width(), scale_.const_data_ptr<float>(),
                       shift_.const_data_ptr<float>(), options.num_features(),
                       output->write_data());
  }
  activity_.path = "tensor";
  const Tensor result = empty_rows({input->steps(), input->batch()}, input->shape(), placement());
  std::vector<std::function<Tensor(const Tensor&)>> backward(input->steps());
  for (int64_t t = 0; t < input->steps(); ++t) {
    result[t].copy_(normalise(input->tensor()[t], record ? &backward[t] : nullptr));
  }
  output->assign(result);
  if (!record) return;
  output->needs_gradient = true;
  tape()->record([input, output, backward = std::move(backward)] {
    if (!output->gradient.defined()) return;
    const Tensor gradient =
        empty_rows({input->steps(), input->batch()}, input->shape(), input->placement());
    for (int64_t t = 0; t < input->steps(); ++t)
      gradient[t].copy_(backward[t](output->gradient[t]));
    input->add_gradient(gradient);
  });
}

void adapt_norms(torch::nn::Module& module, bool on) {
  for (const auto& [path, member] : spiking_modules(module)) {
    if (auto* norm = dynamic_cast<BatchNormImpl*>(member)) norm->set_adapting(on);
  }
}

SNN_REGISTER(module_types(), BatchNormImpl, "BatchNorm", "batch norm, a step at a time",
             R"({"num_features": 6})");

}  // namespace snn
