// A module with state and a backward pass of one's own, in own_module/inhibited.h. It stands where
// any neuron does: here in a Layer, under a monitor, and trained to fire in one step of five.
#include <snn/all.h>

#include <iostream>

#include "own_module/inhibited.h"

SNN_REGISTER(snn::module_types(), InhibitedImpl, "Inhibited",
             "LIF neurons that inhibit each other");

int main() {
  torch::manual_seed(0);
  snn::SpikeMonitor monitor;
  snn::Sequential net(snn::Layer(snn::Linear(20, 10), Inhibited(10)), monitor);
  snn::BPTT bptt(net);
  snn::Adam adam(net->parameters(), 0.01);
  for (int update = 0; update <= 100; ++update) {
    net->reset_state();
    const auto spikes = net->run(torch::rand({50, 8, 20}));
    adam.zero_grad();
    bptt.backward(snn::rate_penalty(spikes, snn::RatePenaltyOptions().target(0.2)).gradient);
    adam.step();
    if (update % 50 == 0) std::cout << monitor->spikes().size(0) << " spikes; the target is 800\n";
  }
}
