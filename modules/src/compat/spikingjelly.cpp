#include "compat/spikingjelly.h"

#include "snn/modules/neuron.h"

namespace snn {
namespace {

struct SynapseFilterOptions : PopulationOptions<SynapseFilterOptions> {
  Option<Values> tau{this, "tau", 100.0, "time constant, in steps", above(1)};
  Option<LearnList> learn{this, "learn", LearnList(), "options that are learned, as for a LIF"};

  NeuronSettings settings() const {
    NeuronSettings all = PopulationOptions::settings();
    all.learn = learn();
    return all;
  }
  std::shared_ptr<Dynamics> dynamics(double /*dt*/) const {
    return make_dynamics(models::SynapseFilter(), {1 / tau().tensor()});
  }
};

}  // namespace

SNN_REGISTER(module_types(), ModelNeuron<SynapseFilterOptions>, "SynapseFilter",
             "SpikingJelly's synapse, which a spike raises by 1 and which decays without one",
             R"({"shape": 6, "tau": 3})");

}  // namespace snn
