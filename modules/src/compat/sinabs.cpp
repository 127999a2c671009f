#include "compat/sinabs.h"

#include <numeric>

#include "internals.h"
#include "snn/modules/neurons.h"

namespace snn {
namespace {

struct MultiSpikeLIFOptions
    : LeakyOptions<MultiSpikeLIFOptions, PopulationOptions<MultiSpikeLIFOptions>> {
  Option<Values> threshold{this, "threshold", 1.0, "it fires floor(v / threshold) times in a step",
                           above(0)};
  Option<Values> v_rest{this, "v_rest", 0.0, "resting potential"};
  Optional<Values> v_reset{this, "v_reset", unset, "v after a reset to a value; else v_rest"};
  Option<std::string> reset{this, "reset", "subtract",
                            "by subtracting the threshold for each spike, or to v_reset",
                            one_of({"subtract", "value"})};
  Option<Values> gain{this, "gain", 1.0, "factor on the input"};
  Option<double> surrogate_height{
      this, "surrogate_height", 1,
      "in backpropagation: spikes for each threshold's worth of v, above half of it", above(0)};

  std::shared_ptr<Dynamics> dynamics(double dt) const {
    const Leak step = leak(dt);
    models::MultiSpikeLIF model;
    model.subtract = reset() == "subtract";
    return make_dynamics(
        model,
        {step.decay, (1 - step.decay) * v_rest().tensor(), step.scale * gain().tensor(),
         threshold(), v_reset().value_or(v_rest()), surrogate_height() / threshold().tensor()},
        {0.0, v_rest()});
  }
};

// It is not `spiking`, which promises zeros and ones, so it keeps count of its spikes itself.
class MultiSpikeLIFImpl : public NeuronOf<MultiSpikeLIFImpl, MultiSpikeLIFOptions> {
 public:
  explicit MultiSpikeLIFImpl(const MultiSpikeLIFOptions& given = {}) : NeuronOf(given) {}

 protected:
  void process(Ports inputs, SignalPtr& output) override {
    NeuronImpl::process(inputs, output);
    const int64_t size = output->rows() * output->width();
    if (!output->native() && !Internals::counts_on_gpu(*this)) return;
    activity_.neuron_steps += size;
    if (!output->native()) return Internals::count_spikes(*this, output->tensor().sum(at::kLong));
    activity_.spikes += std::llround(std::accumulate(output->data(), output->data() + size, 0.0));
  }

 private:
  // Counting changes nothing that an export would have to follow.
  bool has_plain_process() const override { return true; }
};

}  // namespace

SNN_REGISTER(module_types(), MultiSpikeLIFImpl, "MultiSpikeLIF",
             "LIF neurons that give a number of spikes in each step, as in Sinabs",
             R"({"shape": 6, "threshold": 0.37})");

}  // namespace snn
