#include "snn/modules/encoders.h"

#include "draws.h"
#include "snn/modules/functional.h"

namespace snn {

Shape PoissonEncoderImpl::prepare(const Shape& input) {
  if (const auto& shape = options.shape()) expect_input(*shape, input);
  if (options.rate() && *options.rate() * dt() > 1000 * (1 + 1e-9)) {
    warn_once(concat(label(), " fires at most once a step, which at dt = ", dt(), " ms is ",
                     1000 / dt(), " Hz, so inputs above ", 1000 / dt() / *options.rate(),
                     " saturate; lower its rate, or dt"));
  }
  return input;
}

// An encoder's spikes pass their gradient straight through to the probability.
void PoissonEncoderImpl::process(Ports inputs, SignalPtr& output) {
  const double gain = options.rate() ? *options.rate() * dt() / 1000 : options.gain();
  const SignalPtr& held = inputs[0]->held();
  poisson_spikes(*this, held ? *held : *inputs[0], held != nullptr, gain, *output);
  activity_.path = output->native() ? "events" : "tensor";
  if (inputs[0]->needs_gradient)
    record(inputs[0], output, [gain](const Tensor& g) { return g * gain; });
}

void LatencyEncoderImpl::process(Ports inputs, SignalPtr& output) {
  if (inputs[0]->needs_gradient)
    throw Error(label(), " has no backward pass; freeze what feeds it");
  activity_.path = "tensor";
  const Tensor& given = inputs[0]->stored_tensor();
  if (clock().step == 0 && given.is_cpu() && given[0].max().item<double>() > 1) {
    warn_once(label() + " fires all inputs from 1 up in the first step; scale them to at most 1");
  }
  output->assign(functional::latency(inputs[0]->stored_tensor().to(placement().wide().dtype),
                                     options.duration(), options.threshold(), clock().step));
}

void DirectEncoderImpl::process(Ports inputs, SignalPtr& output) {
  const double gain = options.gain();
  if (gain == 1 && options.offset() == 0) return Module::process(inputs, output);
  output->assign(inputs[0]->tensor() * gain + options.offset());
  record(inputs[0], output, [gain](const Tensor& g) { return g * gain; });
}

SNN_REGISTER(module_types(), PoissonEncoderImpl, "PoissonEncoder",
             "random spikes at a rate that follows the input", R"({"gain": 0.5})");
SNN_REGISTER(module_types(), LatencyEncoderImpl, "LatencyEncoder",
             "one spike, the sooner the larger the input", R"({"duration": 8})");
SNN_REGISTER(module_types(), DirectEncoderImpl, "DirectEncoder", "the input as a current");

}  // namespace snn
