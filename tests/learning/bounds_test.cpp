// Weights stay finite, within their bounds, and zero where they are masked.
#include "networks.h"
#include "snn/learning/online_stdp.h"
#include "snn/learning/reward.h"
#include "snn/learning/schedule.h"
#include "snn/learning/stdp.h"
#include "snn/learning/zeroth_order.h"
#include "snn/modules/linear.h"
#include "snn/modules/neurons.h"

namespace snn::test {
namespace {

Layer masked_layer() {
  return Layer(Linear(LinearOptions(3, 3).bias(false).weight(0.5).mask(1 - torch::eye(3))),
               LIF(LIFOptions(3).threshold(0.1)));
}

TEST(Bounds, HoldAfterEveryKindOfStep) {
  const Tensor exists = 1 - torch::eye(3), push = torch::tensor({-9.F, 9.F, -9.F}).repeat({3, 1});
  const std::vector<std::tuple<std::string, double, double>> rules = {
      {R"({"type": "ClampAtReset", "w_min": 0.25, "w_max": 0.75})", 0.25, 0.75},
      {R"({"type": "STDP", "w_min": 0.25, "w_max": 0.75})", 0.25, 0.75},
      {R"({"type": "OnlineSTDP"})", 0, 1}};
  for (const auto& [description, low, high] : rules) {
    for (const char* type : {"SGD", "Adam", "AdamW"}) {
      for (const bool zeroth_order : {false, true}) {
        SCOPED_TRACE(concat(description, type, zeroth_order));
        torch::manual_seed(0);
        Layer layer = masked_layer();
        const Tensor weight = layer->connection()->weight;
        const auto optimizer = optimizer_types().create({{"type", type}, {"lr", 2}}, {weight});
        auto rule = rule_types().create(Description::parse(description), *layer);
        if (zeroth_order) {
          ZOSGD(layer, ZOSGDOptions().directions(100))
              .step([&] { return (weight * push).sum().item<double>(); }, *optimizer);
        } else {
          weight.mutable_grad() = push;
          optimizer->step();
        }
        EXPECT_TRUE(same(weight, exists * torch::where(push < 0, high, low)));

        rule.reset();
        weight.mutable_grad() = push;
        optimizer->step();
        EXPECT_GT(weight.abs().max().item<double>(), 1);
      }
    }
  }
}

TEST(Bounds, SpareWeightsThatAreMaskedOrNotPlastic) {
  Layer layer = masked_layer();
  const Tensor weight = layer->connection()->weight, exists = 1 - torch::eye(3);
  const Tensor plastic = torch::tensor({1.F, 1.F, 0.F}).repeat({3, 1});
  {
    const ClampAtReset clamp(layer, ClampAtResetOptions().w_min(0.75));
    layer->reset_state();
    EXPECT_TRUE(same(weight, 0.75 * exists));
  }
  const STDP rule(layer, STDPOptions().w_max(1).plastic(plastic));
  weight.mutable_grad() = -torch::ones({3, 3});
  SGD({weight}, 1).step();
  EXPECT_TRUE(same(weight, exists * (1.75 - 0.75 * plastic)));
  EXPECT_ERROR(ClampAtReset(layer, ClampAtResetOptions().w_min(1).w_max(0)), OptionError, "w_min");
}

TEST(Bounds, DoNotKeepZerothOrderFromUndoingItsPerturbation) {
  Layer layer = masked_layer();
  const Tensor weight = layer->connection()->weight, before = weight.clone();
  const ClampAtReset clamp(layer, ClampAtResetOptions().w_min(0.5));
  ZOSGD(layer, ZOSGDOptions().epsilon(0.25)).estimate([&] {
    layer->reset_state();
    EXPECT_TRUE(same(weight.diag(), torch::zeros(3)));
    return weight[0][1].item<double>();
  });
  EXPECT_TRUE(same(weight, before));
  EXPECT_TRUE(same(weight.grad().diag(), torch::zeros(3)));
}

TEST(Bounds, HoldAfterNormalisation) {
  for (const auto dtype : {torch::kFloat32, torch::kFloat64, torch::kBFloat16}) {
    for (const int64_t every : {0, 1}) {
      Layer layer = masked_layer();
      layer->to(dtype);
      const Tensor weight = layer->connection()->weight;
      weight[0][1] = 0.0625;
      weight[0][2] = 0.9375;
      const Hebb rule(layer,
                      HebbOptions().lr(0).normalize(2).normalize_every(every).w_min(0.25).w_max(1));
      layer->forward(torch::ones({1, 3}));
      layer->reset_state();
      EXPECT_TRUE(same(weight, torch::tensor({{0., .25, 1.}, {1., 0., 1.}, {1., 1., 0.}})));
    }
  }
}

// Exposes the ways in which a rule changes weights.
struct OpenRule : LocalRuleOf<OpenRule, HebbOptions> {
  using LocalRule::add;
  using LocalRule::commit;
  using LocalRule::stage;
  using LocalRuleOf::LocalRuleOf;
  void update() override {}
};

TEST(NotFinite, RewardsTargetsAndUpdatesAreRefusedAndChangeNothing) {
  for (const double bad : {std::nan(""), HUGE_VAL, -HUGE_VAL, 1e300}) {
    Layer layer = masked_layer();
    MSTDP immediate(layer);
    MSTDPET traced(layer);
    OnlineRSTDP online(layer);
    OpenRule own(layer);
    const Tensor weight = layer->connection()->weight, before = weight.clone();
    const Tensor pair = torch::tensor({1.0, bad}, torch::kFloat64), single = pair.to(torch::kFloat);
    layer->run(torch::ones({3, 2, 3}));
    EXPECT_ERROR(immediate.reward(bad), Error, "a reward must be a finite");
    EXPECT_ERROR(immediate.reward(pair), Error, "a reward must be a finite");
    EXPECT_ERROR(traced.reward(bad), Error, "a reward must be a finite");
    EXPECT_ERROR(traced.reward(pair), Error, "a reward must be a finite");
    EXPECT_ERROR(online.set_reward(bad), Error, "a reward must be a finite");
    EXPECT_ERROR(online.set_target(single), Error, "a target is NaN");
    EXPECT_ERROR(own.set_target(single), Error, "a target is NaN");
    EXPECT_ERROR(own.add(single[1].expand({3, 3})), RunError, "update is NaN or infinite");
    own.stage(1, 0.1F);
    own.stage(2, single[1].item<float>());
    EXPECT_ERROR(own.commit(), RunError, "update is NaN or infinite");
    own.commit();
    layer->run(torch::ones({3, 2, 3}));
    EXPECT_TRUE(same(weight, before));
  }
  EXPECT_ERROR(RSTDP(masked_layer()).set_target(torch::tensor({0.5})), Error, "fractional");
}

TEST(NotFinite, AnInputReachesNoWeight) {
  for (const auto dtype : {torch::kFloat32, torch::kFloat64}) {
    Layer layer = masked_layer();
    layer->to(dtype);
    const STDP rule(layer);
    layer->forward(torch::ones({1, 3}));
    const Tensor before = layer->connection()->weight.clone();
    EXPECT_ERROR(layer->forward(torch::tensor({{1.F, NAN, 0.F}})), RunError, "NaN or infinite");
    EXPECT_TRUE(same(layer->connection()->weight, before));
  }
}

TEST(NotFinite, ALearningRateOrZerothOrderStepIsRefused) {
  Layer layer = masked_layer();
  const Tensor weight = layer->connection()->weight, before = weight.clone();
  SGD sgd({weight}, 1e30);
  EXPECT_ERROR(sgd.set_lr(std::nan("")), OptionError, "lr: must be finite");
  ExponentialLR schedule(sgd, ExponentialLROptions().gamma(1e300));
  EXPECT_ERROR(schedule.step(), OptionError, "lr: must be finite");
  EXPECT_EQ(sgd.lr(), 1e30);
  EXPECT_EQ(schedule.steps(), 0);

  const Warnings warnings;
  ZOSGD(layer, ZOSGDOptions().epsilon(0.25))
      .step([&] { return 1e20 * weight[0][1].item<double>(); }, sgd);
  EXPECT_TRUE(same(weight, before));
  EXPECT_THAT(warnings.text(), testing::HasSubstr("ZOSGD skipped a step"));
}

}  // namespace
}  // namespace snn::test
