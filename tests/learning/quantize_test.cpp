#include "snn/learning/quantize.h"

#include "export/connections.h"
#include "oracle.h"
#include "snn/snn.h"

namespace snn::test {
namespace {

Tensor on_grid(const Tensor& weight, double largest) {
  const Tensor scale = weight.detach().abs().amax(1, true) / largest;
  return (weight.detach() / scale).round() * scale;
}

TEST(Quantize, TrainsAsAutogradsStraightThroughEstimator) {
  for (const int64_t bits : {4, 8}) {
    torch::manual_seed(1);
    Sequential net(Linear(5, 6), Tanh(), Linear(6, 3));
    net->to(at::kDouble);
    auto leaves = autograd_leaves(*net);
    const Tensor x = torch::randn({1, 16, 5}, at::kDouble), labels = torch::arange(16) % 3;
    const double largest = bits == 4 ? 7 : 127;
    const auto rounded = [&](const char* name) {
      return leaves[name] + (on_grid(leaves[name], largest) - leaves[name]).detach();
    };
    const Quantize quantize(net, QuantizeOptions().bits(bits));
    BPTT bptt(net);
    SGD sgd(net->parameters(), 0.05);  // a step is far below the grid's of 4 bits
    for (int step = 0; step < 60; ++step) {
      net->reset_state();
      sgd.zero_grad();
      bptt.backward(cross_entropy(net->run(x), labels).gradient);
      sgd.step();
      const Tensor hidden = torch::linear(x[0], rounded("0.weight"), leaves["0.bias"]).tanh();
      at::cross_entropy_loss(torch::linear(hidden, rounded("2.weight"), leaves["2.bias"]), labels)
          .backward();
      for (auto& [name, leaf] : leaves)
        leaf = (leaf - 0.05 * leaf.grad()).detach().requires_grad_();
    }
    for (const char* name : {"0.weight", "2.weight"})
      EXPECT_TRUE(close(net->named_parameters()[name], rounded(name), 1e-9)) << name << bits;
  }
}

TEST(Quantize, ALocalRulesWeightsReturnToTheGridWhichAnExportKeeps) {
  torch::manual_seed(2);
  Sparse link(SparseOptions(9, 4).in_degree(6).init("uniform"));
  Layer layer(link, LIF(4));
  const Hebb hebb(layer, HebbOptions().lr(0.002));
  const Quantize quantize(layer, QuantizeOptions().bits(4));
  const Tensor before = link->weight.clone();
  for (int sample = 0; sample < 30; ++sample) {
    layer->run(random_spikes({5, 1, 9}, 0.5));
    layer->reset_state();
  }
  EXPECT_GT((link->weight - before).mean().item<double>(), 0.05);
  const QuantizedWeights exported = c::in_8_bits(*link);
  EXPECT_EQ(exported.levels.max().item<double>(), 7);
  EXPECT_TRUE(close(exported.rounded, link->weight, 1e-6));
  EXPECT_ERROR(Quantize{layer}, Error, "quantised already");
}

}  // namespace
}  // namespace snn::test
