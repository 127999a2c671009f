// Learns XOR from reward alone. After each trial the output neuron gets one number: positive if it
// should have fired more, and negative if less. Eligibility traces tell which synapses it is for.
// Usage: example_xor [SEED]
#include <snn/snn.h>

#include <iostream>

int main(int argc, char** argv) {
  torch::manual_seed(argc > 1 ? std::stoi(argv[1]) : 0);
  constexpr int64_t kPerValue = 15, kHidden = 200, kSteps = 200;
  const auto layer = [](int64_t in, int64_t out, double low, double high) {
    const auto init = snn::InitOptions("uniform").low(low).high(high);
    return snn::Layer(snn::Linear(snn::LinearOptions(in, out).bias(false).init(init)),
                      snn::LIF(snn::LIFOptions(out).tau(20.0)));
  };
  snn::Sequential net(snn::PoissonEncoder(snn::PoissonEncoderOptions().rate(100)),
                      layer(4 * kPerValue, kHidden, -0.2, 0.18), layer(kHidden, 1, 0, 0.1));
  snn::MSTDPET rule(net, snn::MSTDPETOptions().lr(0.002).a_minus(0).decay(1));

  // All four patterns run as one batch. Each value of each bit has 15 inputs of its own.
  const auto bits = torch::tensor({{0.F, 0.F}, {0.F, 1.F}, {1.F, 0.F}, {1.F, 1.F}});
  const auto input = torch::cat({bits, 1 - bits}, 1).repeat_interleave(kPerValue, 1);
  const auto wanted = torch::tensor({0.F, 0.08F, 0.08F, 0.F});  // spikes per step
  for (int trial = 0; trial < 400; ++trial) {
    net->reset_state();
    rule.reward(10 * (wanted - net->run(input, kSteps).mean(0).squeeze(1)));
  }

  net->eval();
  net->reset_state();
  const auto rate = net->run(input, 5000).mean(0).squeeze(1) * 1000;
  for (int k = 0; k < 4; ++k) {
    std::cout << k / 2 << " xor " << k % 2 << ": " << rate[k].item<float>() << " Hz\n";
  }
  const bool learned =
      (torch::min(rate[1], rate[2]) > 2 * torch::max(rate[0], rate[3])).item<bool>();
  std::cout << (learned ? "learned" : "not learned") << '\n';
  return learned ? 0 : 1;
}
