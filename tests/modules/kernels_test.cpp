// The shortcuts of the SIMD kernels, against autograd. Weights and gradients are multiples of 1/8,
// so every sum is exact in any order, and so is every tie of a maximum.
#include "networks.h"
#include "snn/core/sequential.h"
#include "snn/learning/bptt.h"
#include "snn/modules/conv.h"
#include "snn/modules/linear.h"
#include "snn/modules/neurons.h"
#include "snn/modules/pooling.h"
#include "threads.h"

namespace snn::test {
namespace {

Tensor eighths(at::IntArrayRef sizes) { return torch::randint(-8, 9, sizes) / 8.0F; }

// `oracle` maps the parameters and the input's rows to the output's rows.
void expect_exactly(
    Sequential net, const Tensor& input,
    const std::function<Tensor(const std::vector<Tensor>&, const Tensor&)>& oracle) {
  std::vector<Tensor> leaves;
  for (const Tensor& parameter : net->parameters()) {
    leaves.push_back(parameter.copy_(eighths(parameter.sizes())).to(at::kDouble).requires_grad_());
  }
  const Tensor expected =
      oracle(leaves, input.flatten(0, 1).to(at::kDouble)).unflatten(0, input.sizes().slice(0, 2));
  const Tensor gradient = eighths(expected.sizes()).sign();
  (expected * gradient).sum().backward();
  BPTT bptt(net);
  on_every_target([&] {
    for (const bool exact : {false, true}) {
      set_exact(*net, exact);
      net->reset_state();
      net->zero_grad();
      EXPECT_TRUE(same(net->run(input), expected.detach()));
      bptt.backward(gradient);
      for (size_t k = 0; k < leaves.size(); ++k) {
        EXPECT_TRUE(same(net->parameters()[k].grad(), leaves[k].grad())) << "parameter " << k;
      }
    }
  });
}

TEST(Kernels, ConvolutionsOfEveryGeometryWithAndWithoutPooling) {
  torch::manual_seed(0);
  const auto pick = [](std::vector<int64_t> from) {
    return from[torch::randint(std::ssize(from), {}).item<int64_t>()];
  };
  for (int trial = 0; trial < 40; ++trial) {
    const int64_t groups = pick({1, 1, 2}), channels = pick({2, 6, 16}),
                  filters = pick({2, 16, 22, 32, 128});
    const Shape kernel{pick({1, 3, 5}), pick({2, 3, 5, 7})},
        stride{pick({1, 2}), pick({1, 1, 2, 3})}, padding{pick({0, 2}), pick({0, 1})},
        dilation{pick({1, 2}), pick({1, 1, 2})};
    const auto options = Conv2dOptions(channels, filters, kernel)
                             .stride(stride)
                             .padding(padding)
                             .dilation(dilation)
                             .groups(groups);
    const bool pooled = trial % 2 == 0;
    const Tensor input =
        random_spikes({pick({1, 4}), pick({1, 3}), 2, 12, 17}, trial % 3 ? 0.05 : 0.9);
    SCOPED_TRACE(concat(options.describe().dump(), input.sizes()));
    Sequential net(Conv2d(Conv2dOptions(2, channels, 1).bias(false)), Conv2d(options));
    if (pooled) net->push_back(MaxPool2d(2));
    expect_exactly(net, input, [&](const auto& p, const Tensor& x) {
      const Tensor y =
          torch::conv2d(torch::conv2d(x, p[0]), p[1], p[2], stride, padding, dilation, groups);
      return pooled ? torch::max_pool2d(y, 2) : y;
    });
  }
}

TEST(Kernels, DenseProductsOfEverySize) {
  torch::manual_seed(0);
  const OnThreads team(3);
  // Steps, batch, sources and targets: few rows, few targets, deep sums, and blocks with a rest.
  for (const Shape& sizes : {Shape{1, 1, 70, 33}, Shape{2, 4, 700, 300}, Shape{5, 9, 130, 10},
                             Shape{7, 41, 300, 270}, Shape{1, 70, 3, 2100}}) {
    for (const double firing : {0.02, 0.5, 1.0}) {
      SCOPED_TRACE(concat(c10::IntArrayRef(sizes), firing));
      const Tensor input = random_spikes({sizes[0], sizes[1], 4}, firing);
      expect_exactly(
          Sequential(Linear(LinearOptions(4, sizes[2]).bias(false)), Linear(sizes[2], sizes[3])),
          input, [](const auto& p, const Tensor& x) {
            return torch::linear(torch::linear(x, p[0]), p[1], p[2]);
          });
    }
  }
}

TEST(Kernels, APooledConvolutionStillGivesItsOwnOutputWhenAsked) {
  Conv2d conv(2, 16, 3);
  Sequential net(conv, MaxPool2d(2));
  const Tensor input = random_spikes({4, 3, 2, 8, 8}, 0.1);
  const auto outputs = net->run({{"", input}}, {"0", "1"});
  const Tensor expected = torch::conv2d(input.flatten(0, 1), conv->weight, conv->bias);
  EXPECT_TRUE(close(outputs["0"].flatten(0, 1), expected, 1e-5));
  EXPECT_TRUE(close(outputs["1"].flatten(0, 1), torch::max_pool2d(expected, 2), 1e-5));
}

TEST(Kernels, AConvolutionInTrainingHandsItsImagesToPoolingLazily) {
  struct Watcher : Observer {
    SignalPtr seen;
    bool keep = false, lazy = false;
    void stepped(Module& /*module*/, const SignalPtr& output) override {
      lazy = output->lazy();
      output->needs_values = keep;
      seen = output;
    }
  } watcher;
  Conv2d conv(2, 16, 3);
  Sequential net(conv, MaxPool2d(2));
  const BPTT bptt(net);
  conv->attach(&watcher);
  const Tensor input = random_spikes({4, 3, 2, 8, 8}, 0.1);
  net->run(input);
  EXPECT_TRUE(watcher.lazy);
  // Whoever keeps the signal gets it as it was, whatever becomes of the weights.
  watcher.keep = true;
  net->run(input);
  const Tensor expected = torch::conv2d(input.flatten(0, 1), conv->weight, conv->bias);
  conv->weight.zero_();
  EXPECT_TRUE(close(watcher.seen->tensor().flatten(0, 1), expected, 1e-5));
  conv->detach(&watcher);
}

TEST(Kernels, RowsThatResembleTheStepBeforeAreSummedFromTheirChanges) {
  torch::manual_seed(0);
  // Enough events to pack the weights and too few; chains that end inside a sample; a silent step.
  for (const auto& [steps, batch] : {std::pair(4, 1), std::pair(9, 3), std::pair(150, 15)}) {
    const Tensor rates = random_spikes({batch, 300}, 0.3) * 0.93 + 0.01;
    const Tensor input = (torch::rand({steps, batch, 300}) < rates).to(at::kFloat);
    input[steps - 2][batch - 1].mul_(batch == 1);
    expect_exactly(Sequential(Linear(300, 133)), input,
                   [](const auto& p, const Tensor& x) { return torch::linear(x, p[0], p[1]); });
  }
}

TEST(Kernels, ThreadsDivideALargePopulationWithoutATrace) {
  constexpr int64_t kSize = 20'011;
  const Tensor input = torch::rand({6, 1, kSize}), thresholds = 0.5 + torch::rand(kSize);
  const auto run = [&](int threads, torch::Dtype dtype) {
    const OnThreads team(threads);
    LIF cells(LIFOptions(kSize).decay(0.5).threshold(thresholds).refractory(1));
    cells->to(dtype);
    return cells->run((input * 8).floor() / 8);
  };
  const Tensor expected = run(1, at::kDouble);
  EXPECT_GT(expected.sum().item<double>(), kSize / 2);
  for (const int threads : {2, 3}) EXPECT_TRUE(same(run(threads, at::kFloat), expected));
}

}  // namespace
}  // namespace snn::test
