// Opt-in: snn/snn.h leaves this header out, since programs may have names like these of their own.
#pragma once

#include "snn/modules/stimuli.h"

namespace snn {

struct PoissonInputOptions : StimulusOptions<PoissonInputOptions> {
  using StimulusOptions::StimulusOptions;

  Option<Values> rate{this, "rate", required, "of all of a neuron's inputs together, Hz",
                      at_least(0)};
  Option<double> weight{this, "weight", 1, "what each spike adds to the port"};
};

/// A Poisson train of its own for each neuron of a population: weight times the number of spikes in
/// each step, at any rate. It needs no synapses, and each process draws only for its own neurons.
///
///     net->add("drive", PoissonInput(PoissonInputOptions(100).rate(20000).weight(0.1)));
///     net->link("drive", "cells");
class PoissonInputImpl
    : public Configured<PoissonInputImpl, PoissonInputOptions, detail::Stimulus> {
 public:
  explicit PoissonInputImpl(const PoissonInputOptions& given);

 protected:
  Shape prepare(const Shape& input) override;
  void process(Ports inputs, SignalPtr& output) override;
  void refresh() override;
  Role role() const override { return Role::connection; }

 private:
  class InRanges;
  std::shared_ptr<detail::Ranged> ranged() override;
};
TORCH_MODULE(PoissonInput);

}  // namespace snn
