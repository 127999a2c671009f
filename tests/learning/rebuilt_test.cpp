// Optimisers and rules follow connections that are resized, rewired or reloaded.
#include "networks.h"
#include "snn/io/checkpoint.h"
#include "snn/io/state_dict.h"
#include "snn/learning/bptt.h"
#include "snn/learning/reward.h"
#include "snn/learning/stdp.h"
#include "snn/learning/zeroth_order.h"
#include "snn/modules/linear.h"
#include "snn/modules/neurons.h"
#include "snn/modules/norm.h"
#include "snn/modules/sparse.h"

namespace snn::test {
namespace {

// The first keeps its number of synapses when it is drawn again, and the second does not.
std::vector<SparseOptions> random_wirings() {
  return {SparseOptions(40, 30).in_degree(6), SparseOptions(40, 30).probability(0.2)};
}

std::vector<std::function<void(Sparse&)>> ways_to_rewire() {
  return {[](Sparse& link) { link->reset_parameters(); },
          [](Sparse& link) {
            link->reset_parameters();
            link->reset_parameters();
          },
          [](Sparse& link) { load_state_dict(*link, state_dict(*Sparse(link->options))); }};
}

void take_bptt_step(Module& net, BPTT& bptt, Optimizer& optimizer, double gradient) {
  net.reset_state();
  optimizer.zero_grad();
  bptt.backward(torch::full_like(net.run(torch::ones({1, 1, 40})), gradient));
  optimizer.step();
}

// Adam's first step is the learning rate, against the gradient's sign.
TEST(Rebuilt, AnOptimiserStartsAfreshOnNewSynapses) {
  for (const auto& wiring : random_wirings()) {
    for (const auto& rewire : ways_to_rewire()) {
      Sparse link(wiring);
      BPTT bptt(link);
      Adam adam(link->parameters(), 0.01);
      for (int step = 0; step < 3; ++step) take_bptt_step(*link, bptt, adam, 5);
      rewire(link);
      const Tensor before = link->weight.clone();
      take_bptt_step(*link, bptt, adam, -1);
      EXPECT_TRUE(close(link->weight, before + 0.01, 1e-6));
    }
  }
}

TEST(Rebuilt, AnOptimiserSaysThatAModuleWasReplaced) {
  const Warnings warnings;
  Sequential net(Linear(40, 3));
  BPTT bptt(net);
  Adam adam(net->parameters(), 0.01);
  take_bptt_step(*net, bptt, adam, 1);
  EXPECT_EQ(warnings.text(), "");
  net->replace_module("0", Linear(40, 5));
  take_bptt_step(*net, bptt, adam, 1);
  EXPECT_THAT(warnings.text(), testing::HasSubstr("build the optimizer anew"));
}

TEST(Rebuilt, MomentsOutlastMovesAndLoadsOfTheSameSynapses) {
  Sparse link(random_wirings()[0]);
  BPTT bptt(link);
  SGD sgd(link->parameters(), SGDOptions(1).momentum(0.5));
  const Tensor before = link->weight.clone();
  take_bptt_step(*link, bptt, sgd, 1);
  link->to(torch::kFloat64);
  link->to(torch::kFloat32);
  load_state_dict(*link, state_dict(*link->clone()));
  take_bptt_step(*link, bptt, sgd, 1);
  EXPECT_TRUE(close(link->weight, before - 1 - 1.5, 1e-6));
}

TEST(Rebuilt, ACheckpointHoldsTheMomentsOfItsOwnSynapses) {
  const TempDir dir;
  for (const auto& wiring : random_wirings()) {
    for (const bool rewired : {false, true}) {
      Sparse link(wiring);
      BPTT bptt(link);
      Adam adam(link->parameters(), 0.01);
      take_bptt_step(*link, bptt, adam, 5);
      if (rewired) link->reset_parameters();
      save_checkpoint(dir / "a.pt", link, bptt, adam);
      const Model loaded = load_checkpoint(dir / "a.pt");
      take_bptt_step(*link, bptt, adam, -1);
      take_bptt_step(*loaded.network, dynamic_cast<BPTT&>(*loaded.rules[0]), *loaded.optimizer, -1);
      EXPECT_TRUE(same(loaded.network->parameters()[0], link->weight));
    }
  }
}

TEST(Rebuilt, AResizedTensorStartsAfreshAndAWrongGradientChangesNothing) {
  const Tensor first = torch::zeros(2), second = torch::zeros({2, 3});
  Adam adam({first, second}, 0.01);
  second.mutable_grad() = torch::ones({2, 3});
  adam.step();
  second.set_data(torch::zeros({3, 2}));
  first.mutable_grad() = torch::ones(2);
  EXPECT_ERROR(adam.step(), ShapeError, "parameter 1 has shape [3, 2], but its gradient [2, 3]");
  EXPECT_TRUE(same(first, torch::zeros(2)));
  second.mutable_grad() = -torch::ones({3, 2});
  adam.step();
  EXPECT_TRUE(close(second, torch::full({3, 2}, 0.01), 1e-7));
}

TEST(Rebuilt, ZerothOrderSeesTheNetworkAsItIsNow) {
  Sparse link(random_wirings()[1]);
  Sequential net(link);
  ZOSGD zo(net);
  const Tensor input = torch::rand({2, 4, 40});
  const auto objective = [&] { return net->run(input).square().mean().item<double>(); };
  zo.estimate(objective);
  link->reset_parameters();
  BatchNorm norm(30);
  net->push_back(norm);
  net->reset_state();
  zo.estimate(objective);
  EXPECT_EQ(link->weight.grad().sizes(), link->weight.sizes());
  EXPECT_TRUE(norm->weight.grad().defined());
  EXPECT_EQ(norm->num_batches_tracked.item<int64_t>(), 0);
}

Layer eager_layer(const Sparse& link) { return Layer(link, LIF(LIFOptions(30).threshold(-1.0))); }

TEST(Rebuilt, ARewardReachesNoSynapseThatDidNotEarnIt) {
  for (const auto& wiring : random_wirings()) {
    for (const auto& rewire : ways_to_rewire()) {
      Sparse link(wiring);
      Layer layer = eager_layer(link);
      MSTDPET traced(layer);
      MSTDP immediate(layer);
      layer->run(random_spikes({5, 1, 40}));
      rewire(link);
      const Tensor before = link->weight.clone();
      traced.reward(1);
      immediate.reward(1);
      EXPECT_TRUE(same(link->weight, before));
      layer->run(random_spikes({5, 1, 40}));
      traced.reward(1);
      EXPECT_TRUE(close(link->weight, before + 0.01 * traced.eligibility[0], 1e-6));
    }
  }
}

TEST(Rebuilt, ACheckpointKeepsEligibilityAndThePlasticMask) {
  const TempDir dir;
  const Warnings warnings;
  for (const auto& wiring : random_wirings()) {
    Sparse link(wiring);
    Layer layer = eager_layer(link);
    const Tensor plastic = torch::arange(link->weight.numel()) % 2;
    MSTDPET rule(layer, MSTDPETOptions().plastic(plastic));
    layer->run(random_spikes({5, 1, 40}));
    const Tensor expected = link->weight + 0.01 * plastic * rule.eligibility[0];
    save_checkpoint(dir / "a.pt", layer, rule);
    const Model loaded = load_checkpoint(dir / "a.pt");
    dynamic_cast<MSTDPET&>(*loaded.rules[0]).reward(1);
    EXPECT_TRUE(close(loaded.network->parameters()[0], expected, 1e-6));
  }
  EXPECT_EQ(warnings.text(), "");
}

TEST(Rebuilt, APlasticMaskOfOtherSynapsesIsNamed) {
  const Warnings warnings;
  for (const auto& wiring : random_wirings()) {
    torch::manual_seed(0);
    Sparse link(wiring);
    Layer layer = eager_layer(link);
    const Hebb rule(layer, HebbOptions().plastic(torch::ones_like(link->weight)));
    const Tensor input = torch::ones({2, 1, 40});
    layer->run(input);
    link->reset_parameters();
    if (wiring.in_degree()) {
      layer->run(input);
      EXPECT_THAT(warnings.text(), testing::HasSubstr("'plastic' now selects other synapses"));
    } else {
      EXPECT_ERROR(layer->run(input), OptionError, "rebuild the rule");
    }
  }
}

// In float64 FedeSTDP works from a table of the synapses.
TEST(Rebuilt, FedeSTDPLearnsAsANewRuleDoes) {
  const auto expect_like_new = [](const std::string& connection, const Shape& first,
                                  const Shape& second, bool rewire) {
    SCOPED_TRACE(connection);
    const auto layer = build(R"({"type": "Layer", "neuron": {"type": "LIF", "threshold": -9},
                                 "connection": {"type": )" +
                             connection + "}}");
    layer->to(torch::kFloat64);
    const auto options = FedeSTDPOptions().lr(0.01);
    const FedeSTDP rule(*layer, options);
    layer->run(random_spikes(first.after({6, 1})));
    layer->reset_state();
    if (rewire) rule.synapses().connection.ptr()->reset_parameters();
    const auto twin = std::dynamic_pointer_cast<Module>(layer->clone());
    const FedeSTDP fresh(*twin, options);
    const Tensor input = random_spikes(second.after({6, 1}));
    layer->run(input);
    twin->run(input);
    EXPECT_TRUE(same(layer->parameters()[0], twin->parameters()[0]));
  };
  const std::string sizes = R"(, "in_features": 9, "out_features": 7, )";
  expect_like_new(R"("Sparse")" + sizes + R"("in_degree": 4)", 9, 9, true);
  expect_like_new(R"("Sparse")" + sizes + R"("probability": 0.5)", 9, 9, true);
  expect_like_new(R"("Linear")" + sizes + R"("max_delay": 3)", 9, 9, true);
  expect_like_new(R"("Conv2d", "in_channels": 1, "out_channels": 2, "kernel_size": 2)", {1, 5, 5},
                  {1, 3, 4}, false);
}

}  // namespace
}  // namespace snn::test
