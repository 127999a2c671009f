// Learns XOR from reward alone, after Florian (2007): each output spike is rewarded if the answer
// is 1 and punished if it is 0. Usage: example_xor [SEED]
#include <snn/snn.h>

#include <iostream>

int main(int argc, char** argv) {
  torch::manual_seed(argc > 1 ? std::stoi(argv[1]) : 0);
  constexpr int64_t kPerBit = 30, kHidden = 60, kSteps = 100;
  const auto link = [](int64_t in, int64_t out, double low, double high) {
    return snn::Linear(snn::LinearOptions(in, out).bias(false).init(
        snn::InitOptions("uniform").low(low).high(high)));
  };
  const auto cells = [](int64_t size) { return snn::LIF(snn::LIFOptions(size).tau(20.0)); };
  snn::Layer hidden(link(2 * kPerBit, kHidden, -0.3, 0.3), cells(kHidden));
  snn::Layer output(link(kHidden, 1, 0, 0.3), cells(1));
  snn::Sequential net(snn::PoissonEncoder(snn::PoissonEncoderOptions().rate(40)), hidden, output);
  snn::MSTDPET first(hidden, snn::MSTDPETOptions().lr(1e-3).w_min(-0.3).w_max(0.3));
  snn::MSTDPET second(output, snn::MSTDPETOptions().lr(1e-3).w_min(0).w_max(0.3));

  // All four patterns run as one batch. A bit that is set makes its 30 inputs fire.
  const auto bits = torch::tensor({{0.F, 0.F}, {0.F, 1.F}, {1.F, 0.F}, {1.F, 1.F}});
  const auto input = bits.repeat_interleave(kPerBit, 1);
  const auto sign = torch::tensor({-1.F, 1.F, 1.F, -1.F});
  for (int epoch = 0; epoch < 200; ++epoch) {
    net->reset_state();
    for (int64_t t = 0; t < kSteps; ++t) {
      const auto reward = net->forward(input).squeeze(1) * sign;
      if (!reward.any().item<bool>()) continue;
      first.reward(reward);
      second.reward(reward);
    }
  }

  net->eval();
  net->reset_state();
  const auto rate = net->run(input, 5000).mean(0).squeeze(1) * 1000;
  for (int k = 0; k < 4; ++k)
    std::cout << k / 2 << " xor " << k % 2 << ": " << rate[k].item<float>() << " Hz\n";
  const bool learned =
      (torch::min(rate[1], rate[2]) > 2 * torch::max(rate[0], rate[3])).item<bool>();
  std::cout << (learned ? "learned" : "not learned") << '\n';
  return learned ? 0 : 1;
}
