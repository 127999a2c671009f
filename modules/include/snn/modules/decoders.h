#pragma once

#include "snn/modules/neuron.h"

// Decoders are running readouts: step t of the output decodes all the steps up to t.
namespace snn {

/// The number of spikes so far.
struct CountDecoderOptions : PopulationOptions<CountDecoderOptions> {
  using PopulationOptions::PopulationOptions;
  static std::shared_ptr<Dynamics> dynamics(double dt);
};
using CountDecoderImpl = ModelNeuron<CountDecoderOptions>;
TORCH_MODULE(CountDecoder);

/// The mean of the input so far.
struct MeanDecoderOptions : PopulationOptions<MeanDecoderOptions> {
  using PopulationOptions::PopulationOptions;
  static std::shared_ptr<Dynamics> dynamics(double dt);
};
using MeanDecoderImpl = ModelNeuron<MeanDecoderOptions>;
TORCH_MODULE(MeanDecoder);

/// 1 / (1 + t) for a first spike at step t, and 0 before it, so that the earliest scores highest.
struct FirstSpikeDecoderOptions : PopulationOptions<FirstSpikeDecoderOptions> {
  using PopulationOptions::PopulationOptions;
  static std::shared_ptr<Dynamics> dynamics(double dt);
};
using FirstSpikeDecoderImpl = ModelNeuron<FirstSpikeDecoderOptions>;
TORCH_MODULE(FirstSpikeDecoder);

struct LastVoltageDecoderOptions : Options<LastVoltageDecoderOptions> {};

/// The latest voltage of the population that feeds it.
class LastVoltageDecoderImpl
    : public Configured<LastVoltageDecoderImpl, LastVoltageDecoderOptions> {
 public:
  explicit LastVoltageDecoderImpl(const LastVoltageDecoderOptions& given = {})
      : Configured(given) {}

 protected:
  bool meet_source(Module& source) override;
  void process(Ports inputs, SignalPtr& output) override;

 private:
  std::weak_ptr<torch::nn::Module> spiking_source_;  // otherwise the input is the voltage
};
TORCH_MODULE(LastVoltageDecoder);

}  // namespace snn
