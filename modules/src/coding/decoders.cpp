#include "snn/modules/decoders.h"

#include "coding/decoders.h"
#include "snn/modules/neurons.h"

namespace snn {

std::shared_ptr<Dynamics> CountDecoderOptions::dynamics(double dt) {
  return IFOptions().dynamics(dt);
}

std::shared_ptr<Dynamics> MeanDecoderOptions::dynamics(double /*dt*/) {
  return make_dynamics(models::Mean(), {});
}

std::shared_ptr<Dynamics> FirstSpikeDecoderOptions::dynamics(double /*dt*/) {
  return make_dynamics(models::FirstSpike(), {});
}

bool LastVoltageDecoderImpl::meet_source(Module& source) {
  spiking_source_.reset();
  if (source.spiking() && dynamic_cast<NeuronImpl*>(&source))
    spiking_source_ = source.weak_from_this();
  return !spiking_source_.expired();
}

void LastVoltageDecoderImpl::process(Ports inputs, SignalPtr& output) {
  const auto source = spiking_source_.lock();
  if (!source) return Module::process(inputs, output);
  if (inputs[0]->needs_gradient) {
    throw Error(label(), " passes no gradient into a spiking population; end with an LI, or give ",
                "that population the option output: voltage");
  }
  output->assign(static_cast<NeuronImpl&>(*source).whole_state("v").unsqueeze(0));
}

SNN_REGISTER(module_types(), CountDecoderImpl, "CountDecoder", "the number of spikes so far");
SNN_REGISTER(module_types(), MeanDecoderImpl, "MeanDecoder", "the mean of the input so far");
SNN_REGISTER(module_types(), FirstSpikeDecoderImpl, "FirstSpikeDecoder",
             "a score that is the higher the earlier the first spike");
SNN_REGISTER(module_types(), LastVoltageDecoderImpl, "LastVoltageDecoder",
             "the latest voltage of the population before it");

}  // namespace snn
