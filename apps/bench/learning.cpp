// What learned constants and the bridge to autograd cost beside plain BPTT, what prototypes cost
// beside inference, and e-prop's memory.
#include <snn/all.h>
#include <sys/resource.h>

#include <chrono>
#include <iomanip>
#include <iostream>

namespace {

using Update = std::function<void()>;

struct Workload {
  const char* name;
  snn::Shape input;  // [T, B, ...]
  std::function<snn::Sequential(const snn::LearnList&)> build;
};

snn::LIF lif(const snn::Shape& shape, const snn::LearnList& learn) {
  return snn::LIF(snn::LIFOptions(shape).learn(learn));
}

snn::Linear dense(int64_t in, int64_t out) {
  return snn::Linear(snn::LinearOptions(in, out).init(snn::InitOptions().gain(2)));
}

snn::Network recurrent(int64_t size, const snn::LearnList& learn) {
  snn::Network loop;
  loop->add("cells", lif(size, learn));
  loop->connect("loop", "cells", "cells", snn::Linear(size, size));
  return loop;
}

snn::Sequential mlp(const snn::LearnList& learn) {
  return snn::Sequential(dense(784, 512), lif(512, learn), dense(512, 10), snn::LI());
}

snn::Sequential rnn(const snn::LearnList& learn) {
  return snn::Sequential(dense(200, 256), recurrent(256, learn), dense(256, 10), snn::LI());
}

snn::Sequential conv(const snn::LearnList& learn) {
  return snn::Sequential(snn::Conv2d(2, 16, 5), snn::MaxPool2d(2), lif({16, 15, 15}, learn),
                         snn::Conv2d(16, 32, 5), snn::MaxPool2d(2), lif({32, 5, 5}, learn),
                         snn::Flatten(), dense(800, 10), snn::LI());
}

// One update. Its rate is too small to change the firing, which all variants therefore share.
Update training(const Workload& workload, const snn::LearnList& learn, bool bridged) {
  torch::manual_seed(0);
  snn::Sequential net = workload.build(learn);
  const auto x = (torch::rand(workload.input) < 0.1).to(torch::kFloat);
  const auto labels = torch::randint(10, {workload.input[1]});
  const auto adam = std::make_shared<snn::Adam>(net->parameters(), 1e-6);
  const auto bptt = bridged ? nullptr : std::make_shared<snn::BPTT>(net);
  const auto bridge = bridged ? std::make_shared<snn::Autograd>(net) : nullptr;
  return [=]() mutable {
    net->reset_state();
    adam->zero_grad();
    bridge ? torch::cross_entropy_loss(net->run(x).mean(0), labels).backward()
           : bptt->backward(snn::cross_entropy(net->run(x), labels).gradient);
    adam->step();
  };
}

// One recording through the layers of nmnist_eight, which is learned or only classified.
Update one_example(bool taught) {
  torch::manual_seed(0);
  snn::Sequential net(snn::Conv2d(2, 16, 5), snn::MaxPool2d(2), lif({16, 15, 15}, {}),
                      snn::Conv2d(16, 32, 5), snn::MaxPool2d(2), lif({32, 5, 5}, {}),
                      snn::Flatten(), dense(800, 256), lif(256, {}), dense(256, 10));
  const auto x = (torch::rand({10, 1, 2, 34, 34}) < 0.1).to(torch::kFloat);
  const auto rule = taught ? std::make_shared<snn::Prototypes>(net) : nullptr;
  return [=, examples = 0]() mutable {
    net->run(x);
    if (rule) rule->teach(examples++ % 10);
    net->reset_state();
  };
}

// The median time of each, in ms. They take turns, so that a busy machine slows all alike.
std::vector<double> median_times(const std::vector<Update>& updates) {
  constexpr int kRounds = 101;
  const auto times = torch::empty({kRounds, std::ssize(updates)});
  for (int round = 0; round < kRounds; ++round) {
    for (int64_t k = 0; k < std::ssize(updates); ++k) {
      const auto start = std::chrono::steady_clock::now();
      updates[k]();
      times[round][k] =
          std::chrono::duration<double, std::milli>(std::chrono::steady_clock::now() - start)
              .count();
    }
  }
  std::vector<double> medians;
  for (const auto& column : times.unbind(1)) medians.push_back(column.median().item<double>());
  return medians;
}

double peak_megabytes() {
  rusage usage{};
  getrusage(RUSAGE_SELF, &usage);
  return static_cast<double>(usage.ru_maxrss) / 1024;
}

// The peak only rises, so the longer sample and the greedier rule come later.
template <class Rule>
void show_memory(const char* name) {
  snn::Sequential net = rnn({});
  Rule rule(net);
  std::cout << "peak memory of " << name << ", MB:";
  for (const int64_t steps : {100, 1000, 10'000}) {
    net->reset_state();
    for (int64_t t = 0; t < steps; t += 10) {
      const auto y = net->run((torch::rand({10, 8, 200}) < 0.1).to(torch::kFloat));
      if constexpr (std::is_same_v<Rule, snn::EProp>) rule.backward(y);
    }
    std::cout << ' ' << peak_megabytes() << " after " << steps << " steps;";
  }
  std::cout << '\n';
}

}  // namespace

int main() try {
  std::cout << std::fixed << std::setprecision(2);
  show_memory<snn::EProp>("e-prop");
  show_memory<snn::BPTT>("BPTT");
  const snn::LearnList per_layer = {"decay", "threshold"};
  const snn::LearnList per_neuron = {snn::LearnOptions("decay").per("neuron"),
                                     snn::LearnOptions("threshold").per("neuron")};
  for (const Workload& workload : {Workload{"dense", {16, 128, 784}, mlp},
                                   {"recurrent", {100, 64, 200}, rnn},
                                   {"convolutional", {10, 32, 2, 34, 34}, conv}}) {
    const auto ms =
        median_times({training(workload, {}, false), training(workload, per_layer, false),
                      training(workload, per_neuron, false), training(workload, {}, true)});
    std::cout << workload.name << ": " << ms[0]
              << " ms; times that with constants learned per layer " << ms[1] / ms[0]
              << ", per neuron " << ms[2] / ms[0] << ", with the bridge " << ms[3] / ms[0] << '\n';
  }
  const auto ms = median_times({one_example(false), one_example(true)});
  std::cout << "classifying one example: " << ms[0] << " ms; times that to learn its prototype "
            << ms[1] / ms[0] << '\n';
  return 0;
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 2;
}
