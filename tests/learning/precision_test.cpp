// In float16 and bfloat16, learning gives float32's result up to rounding.
#include "networks.h"
#include "snn/io/checkpoint.h"
#include "snn/learning/bptt.h"
#include "snn/learning/loss.h"
#include "snn/learning/online_stdp.h"
#include "snn/learning/zeroth_order.h"
#include "snn/modules/linear.h"
#include "snn/modules/neurons.h"

namespace snn::test {
namespace {

class SixteenBits : public testing::TestWithParam<torch::Dtype> {
 protected:
  SixteenBits() { torch::manual_seed(0); }
  /// The distance between neighbouring numbers from 0.5 to 1.
  static double spacing() { return GetParam() == torch::kFloat16 ? 0x1p-11 : 0x1p-8; }
};

TEST_P(SixteenBits, OptimisersAddUpSmallSteps) {
  for (const char* text :
       {R"({"type": "SGD", "lr": 0.1})", R"({"type": "SGD", "lr": 0.01, "momentum": 0.9})",
        R"({"type": "Adam", "lr": 1e-4})", R"({"type": "AdamW", "lr": 1e-4, "amsgrad": true})"}) {
    const Tensor narrow = (0.6 + 0.3 * torch::rand({5, 7})).to(GetParam()).t();
    const Tensor wide = narrow.to(torch::kFloat32), start = wide.clone();
    const auto optimizer = optimizer_types().create(Description::parse(text), {narrow, wide});
    for (int step = 0; step < 300; ++step) {
      narrow.mutable_grad() = (1e-3 * torch::rand({7, 5})).to(GetParam());
      wide.mutable_grad() = narrow.grad().to(torch::kFloat32);
      optimizer->step();
    }
    EXPECT_TRUE(same(narrow, wide.to(GetParam()))) << text;
    EXPECT_FALSE(close(narrow, start, 0.01)) << text;
  }
}

TEST_P(SixteenBits, AdamMovesANetworkByItsRate) {
  Sequential net(Layer(Linear(20, 30), LIF(30)), Layer(Linear(30, 5), LI(5)));
  net->to(GetParam());
  BPTT bptt(net);
  Adam adam(net->parameters(), 1e-3);
  const Tensor before = net->parameters()[0].clone(), input = random_spikes({10, 5, 20});
  for (int step = 0; step < 20; ++step) {
    net->reset_state();
    adam.zero_grad();
    bptt.backward(cross_entropy(net->run(input), torch::arange(5)).gradient);
    adam.step();
  }
  EXPECT_NEAR((net->parameters()[0] - before).abs().max().item<double>(), 0.021, 0.003);
}

TEST_P(SixteenBits, AWeightThatWasOverwrittenKeepsNoRoundingError) {
  const Tensor weight = torch::ones(1, GetParam());
  SGD sgd({weight}, 1e-4);
  weight.mutable_grad() = torch::ones_like(weight);
  sgd.step();
  weight.zero_();
  weight.grad().zero_();
  sgd.step();
  EXPECT_EQ(weight.item<double>(), 0);
  weight.grad().fill_(INFINITY);
  EXPECT_ERROR(sgd.step(), RunError, "scale the loss down");
  EXPECT_EQ(weight.item<double>(), 0);
}

TEST_P(SixteenBits, GradientNormsAndLossesAreWide) {
  const Tensor parameter = torch::zeros(10000, GetParam());
  parameter.mutable_grad() = torch::full_like(parameter, 1024);
  EXPECT_NEAR(clip_grad_norm({parameter}, 1).item<double>(), 102400, 1);
  EXPECT_TRUE(close(parameter.grad(), torch::full({10000}, 0.01), 1e-4));

  const Tensor outputs = (400 + torch::randn({300, 64, 10})).to(GetParam());
  const Tensor labels = torch::arange(64) % 10, wide = outputs.to(torch::kFloat32);
  for (const char* text : {R"({"type": "CrossEntropy", "over_time": "sum"})",
                           R"({"type": "CrossEntropy"})", R"({"type": "RateLoss"})"}) {
    const auto criterion = loss_types().create(Description::parse(text));
    const Loss ours = (*criterion)(outputs, labels), reference = (*criterion)(wide, labels);
    EXPECT_TRUE(same(ours.value, reference.value)) << text;
    EXPECT_TRUE(same(ours.gradient, reference.gradient.to(GetParam()))) << text;
    EXPECT_TRUE(same(criterion->scores(outputs), criterion->scores(wide))) << text;
  }
}

TEST_P(SixteenBits, ZerothOrderLearnsOrRefusesItsEpsilon) {
  const auto train = [](torch::Dtype dtype, double epsilon) {
    torch::manual_seed(0);
    Linear link(LinearOptions(2, 2).bias(false).weight(0.75));
    link->to(dtype);
    ZOSGD zo(link, ZOSGDOptions().epsilon(epsilon));
    SGD sgd(link->parameters(), 5e-5);
    const auto objective = [&] { return link->weight.to(torch::kFloat64).sum().item<double>(); };
    for (int step = 0; step < 500; ++step) zo.step(objective, sgd);
    return link->weight;
  };
  const Tensor expected = train(torch::kFloat32, 0.0625);
  EXPECT_TRUE(close(expected, torch::full({2, 2}, 0.725), 0.01));
  EXPECT_TRUE(close(train(GetParam(), 0.0625), expected, spacing()));
  EXPECT_ERROR(train(GetParam(), 1e-4), OptionError, "lost to rounding");
}

// Its neurons fire in every third step, whatever the weights.
Model regular_layer(const std::string& rule, torch::Dtype dtype) {
  torch::manual_seed(0);
  Model model{build(
      R"({"type": "Layer", "neuron": {"type": "LIF", "shape": 2, "decay": 0.75, "gain": 0, "v_rest": 2, "v_reset": 0},
      "connection": {"type": "Linear", "in_features": 4, "out_features": 2, "weight": 0.75, "bias": false}})")};
  model.network->to(dtype);
  model.rules = {rule_types().create(Description::parse(rule), *model.network)};
  model.rules[0]->set_target(0);
  if (auto* online = dynamic_cast<OnlineRSTDP*>(model.rules[0].get())) online->set_reward(1);
  return model;
}

// Each update is below half of float16's rounding step.
TEST_P(SixteenBits, LocalRulesAddUpSmallUpdatesAndResumeExactly) {
  const TempDir dir;
  const Tensor input = random_spikes({600, 1, 4});
  for (
      const char* rule :
      {R"({"type": "STDP", "a_plus": 2e-5, "a_minus": 1e-6, "w_min": 0, "w_max": 1})",
       R"({"type": "STDP", "a_plus": 1e-4, "a_minus": 1e-6, "w_min": 0, "w_max": 1, "mu": 1})",
       R"({"type": "TripletSTDP", "a2_plus": 0, "a3_plus": 6e-7, "a2_minus": 0, "a3_minus": 1e-8})",
       R"({"type": "WindowSTDP", "window": [0, 0, 2e-4, 1e-4, 1e-4]})",
       R"({"type": "Hebb", "lr": 2e-4, "pre_post": 1e-5})", R"({"type": "FedeSTDP", "lr": 2e-4})",
       R"({"type": "FedeSTDP", "gated": false})",
       R"({"type": "MSTDP", "lr": 2e-5, "a_minus": 0, "reward": 1})",
       R"({"type": "MSTDPET", "lr": 1e-7, "a_minus": 0, "reward": 1, "decay": 1})",
       R"({"type": "RSTDP", "a_plus": 2e-5, "a_minus": 0})",
       R"({"type": "OnlineSTDP", "potentiation": 2e-5, "depression": 1e-6})",
       R"({"type": "OnlineRSTDP", "lr": 2e-5, "a_minus": 0, "eligibility_tau": 25})"}) {
    SCOPED_TRACE(rule);
    const Model wide = regular_layer(rule, torch::kFloat32),
                narrow = regular_layer(rule, GetParam());
    wide.network->run(input);
    narrow.network->run(input);
    const Tensor expected = wide.network->parameters()[0], weight = narrow.network->parameters()[0];
    const auto change = (expected - 0.75).abs().max().item<double>();
    EXPECT_GT(change, 0.01);
    EXPECT_TRUE(close(weight, expected, spacing() / 2 + 0.03 * change));

    narrow.network->reset_state();
    narrow.checkpoint().save(dir / "a.pt");
    const Model loaded = load_checkpoint(dir / "a.pt");
    for (const Model* model : {&narrow, &loaded}) model->network->run(input.slice(0, 0, 60));
    EXPECT_EQ(state_hash(loaded.rules[0]->declared_state()),
              state_hash(narrow.rules[0]->declared_state()));
    EXPECT_TRUE(same(loaded.network->parameters()[0], weight));
  }
}

TEST_P(SixteenBits, HomeostasisAddsUpSmallIncrements) {
  const Model model =
      regular_layer(R"({"type": "Hebb", "lr": 0, "homeostasis": {"increment": 1e-4}})", GetParam());
  const Tensor offset = dynamic_cast<LayerImpl&>(*model.network).neuron()->threshold_offset;
  offset.fill_(0.75);
  const Tensor spikes = model.network->run(torch::zeros({1, 4}), 900).to(at::kFloat).sum({0, 1});
  EXPECT_GT(spikes.min().item<double>(), 100);
  EXPECT_TRUE(close(offset, 0.75 + spikes * 1e-4, 1e-5));
}

TEST_P(SixteenBits, AnOptimiserResumesWithItsMasterWeights) {
  const TempDir dir;
  Linear link(LinearOptions(3, 2).bias(false).weight(0.75));
  link->to(GetParam());
  SGD sgd(link->parameters(), spacing() / 8);
  const auto three_steps = [](Optimizer& optimizer) {
    gradient_of(optimizer.parameters()[0]).fill_(1);
    for (int step = 0; step < 3; ++step) optimizer.step();
  };
  three_steps(sgd);
  save_checkpoint(dir / "a.pt", link, sgd);
  const Model loaded = load_checkpoint(dir / "a.pt");
  three_steps(*loaded.optimizer);
  EXPECT_TRUE(same(loaded.network->parameters()[0], torch::full({2, 3}, 0.75 - spacing())));
}

// Release 0.1.0 saved these, with 16-bit moments, traces and norm statistics.
TEST_P(SixteenBits, CheckpointsOfTheFirstReleaseLoadWhole) {
  const auto file = fixture(concat("sixteen_bits/", GetParam(), ".pt"));
  const Model model = load_checkpoint(file);
  const Value loaded = model.checkpoint().contents();
  const auto now = loaded.tensors(), saved = read_value(file).tensors();
  for (const auto& [name, value] : saved) {
    const auto found = std::ranges::find(now, name, &Value::Dict::value_type::first);
    ASSERT_NE(found, now.end()) << name;
    EXPECT_TRUE(same(found->second.tensor(), value.tensor())) << name;
  }
  const Tensor weight = model.network->parameters()[0], before = weight.clone();
  model.network->run(torch::ones({2, 2, 4}));
  gradient_of(weight).fill_(1);
  model.optimizer->step();
  EXPECT_TRUE(close(weight, before, 0.1));
  EXPECT_FALSE(same(weight, before));
}

INSTANTIATE_TEST_SUITE_P(Types, SixteenBits, testing::Values(torch::kFloat16, torch::kBFloat16));

}  // namespace
}  // namespace snn::test
