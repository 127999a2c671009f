#include "snn/modules/layer_norm.h"

#include <torch/types.h>

#include "determinism.h"
#include "tensor_memory.h"

namespace snn {

LayerNormImpl::LayerNormImpl(const LayerNormOptions& given) : Configured(given) {
  if (options.shape().empty()) throw OptionError({"shape"}, "needs at least one size");
  if (options.affine()) {
    weight = register_parameter("weight", torch::ones(options.shape()), false);
    bias = register_parameter("bias", torch::zeros(options.shape()), false);
  }
  watch_tensor("weight", weight);
  watch_tensor("bias", bias);
}

Shape LayerNormImpl::prepare(const Shape& input) {
  if (!options.affine() && (weight.defined() || bias.defined())) {
    throw Error(label(), " is not affine, so a weight or bias would have no effect; build it with ",
                "the option affine");
  }
  const size_t axes = std::min(options.shape().size(), input.size());
  if (!c10::IntArrayRef(input).slice(input.size() - axes).equals(options.shape())) {
    expect_input(options.shape(), input);
  }
  return input;
}

void LayerNormImpl::process(Ports inputs, SignalPtr& output) {
  activity_.path = "tensor";
  const SignalPtr& input = inputs[0];
  const bool learns = options.affine() && !frozen();
  const bool records = tape() && (input->needs_gradient || learns);
  const Tensor x = widened(records ? tape()->keep(input->tensor()) : input->tensor()).contiguous();
  const auto normalised = at::native_layer_norm(x, options.shape(), {}, {}, options.eps());
  const Tensor& z = std::get<0>(normalised);
  output->assign(options.affine() ? z * weight + bias : z);
  if (!records) return;
  output->needs_gradient = true;
  tape()->record([this, input, output, x, z, normalised, learns, axes = options.shape(),
                  gamma = options.affine() ? weight.clone() : Tensor()] {
    if (!output->gradient.defined()) return;
    const Tensor g = widened(output->gradient);
    in_fixed_order(exact(), [&] {
      if (!learns) return;
      gradient_of(weight).add_((g * z).sum_to_size(gamma.sizes()));
      gradient_of(bias).add_(g.sum_to_size(gamma.sizes()));
    });
    if (!input->needs_gradient) return;
    input->add_gradient(std::get<0>(at::native_layer_norm_backward(
        (gamma.defined() ? g * gamma : g).contiguous(), x, axes, std::get<1>(normalised),
        std::get<2>(normalised), {}, {}, {true, false, false})));
  });
}

SNN_REGISTER(module_types(), LayerNormImpl, "LayerNorm", "normalises each step of each sample",
             R"({"shape": 6})");

}  // namespace snn
