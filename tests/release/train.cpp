// Trains 784-512-10 on Fashion-MNIST for one epoch, with a loop of its own.
// Usage: example_train [FOLDER OF IDX FILES]

#include <snn/snn.h>

#include <iostream>

int main(int argc, char** argv) try {
  const char* folder = argc > 1 ? argv[1] : "/usr/share/datasets/fashion-mnist";
  const auto load = [&](snn::Split split) {
    return snn::Loader(snn::dataset_types().create({{"type", "IDX"}}, folder, split),
                       snn::make_pipeline({{{"type", "Flatten"}}}),
                       snn::LoaderOptions().batch_size(128).steps(8).shuffle(true));
  };

  torch::manual_seed(0);
  snn::Sequential net(snn::Layer(snn::Linear(784, 512), snn::LIF(snn::LIFOptions(512).decay(0.9))),
                      snn::Layer(snn::Linear(512, 10), snn::LI(10)));
  snn::BPTT bptt(net);
  snn::Adam adam(net->parameters(), 1e-3);

  for (auto& [input, labels] : load(snn::Split::train)) {  // input: [T, B, 784]
    net->reset_state();
    adam.zero_grad();
    auto [loss, gradient] = snn::cross_entropy(net->run(input), labels);
    bptt.backward(gradient);
    adam.step();
  }

  net->eval();
  auto test = load(snn::Split::test);
  double correct = 0;
  for (auto& [input, labels] : test) {
    net->reset_state();
    correct += net->run(input).mean(0).argmax(1).eq(labels).sum().item<double>();
  }
  std::cout << "accuracy " << correct / test.samples() << '\n';
} catch (const snn::Error& error) {
  std::cerr << error.what() << '\n';
  return 2;
}
