// Succeeds if a small network learns which of two inputs is the bright one.

#include <snn/snn.h>

#include <iostream>

int main() {
  torch::manual_seed(0);
  snn::Sequential net(snn::Layer(snn::Linear(2, 16), snn::LIF(16)),
                      snn::Layer(snn::Linear(16, 2), snn::LI(2)));
  snn::BPTT bptt(net);
  snn::Adam adam(net->parameters(), 0.05);
  double loss = 0;
  for (int step = 0; step < 40; ++step) {
    net->reset_state();
    adam.zero_grad();
    const auto [value, gradient] = snn::cross_entropy(net->run(torch::eye(2), 8), torch::arange(2));
    bptt.backward(gradient);
    adam.step();
    loss = value.item<double>();
  }
  std::cout << "loss " << loss << '\n';
  return loss < 0.05 ? 0 : 1;
}
