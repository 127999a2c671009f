#include <torch/types.h>

#include "networks.h"
#include "one_batch.h"
#include "snn/all.h"

namespace snn::test {
namespace {

// `[steps, B, 6]` about a centre for each class, with correlated noise.
Tensor clustered(const Tensor& labels, int64_t steps = 3) {
  const Tensor noise = torch::randn({steps, labels.numel(), 6}) * 0.2;
  return torch::eye(6).index_select(0, labels) + noise + noise.roll(1, 2) + 1;
}

void teach_each(Module& net, Prototypes& rule, const Tensor& x, const Tensor& labels) {
  for (int64_t b = 0; b < labels.numel(); ++b) {
    net.run(x.narrow(1, b, 1));
    rule.teach(labels[b]);
    net.reset_state();
  }
}

double share_right(Module& net, const Tensor& labels) {
  net.eval();
  net.reset_state();
  const Tensor scores = net.run(clustered(labels)).mean(0);
  net.reset_state();
  net.train();
  return scores.argmax(1).eq(labels).to(at::kFloat).mean().item<double>();
}

TEST(Prototypes, OneSampleAtATimeGivesTheDiscriminantOfThemAll) {
  torch::manual_seed(1);
  const Tensor labels = torch::tensor({0, 1, 2, 0, 0, 1, 0, 2, 0, 1, 0}).repeat(30);
  const Tensor input = clustered(labels), x = input.mean(0).to(at::kDouble);
  const Tensor n = labels.bincount().to(at::kDouble);
  const Tensor means = torch::zeros({3, 6}, at::kDouble).index_add(0, labels, x) / n.unsqueeze(1);
  const Tensor off = x - means.index_select(0, labels), scatter = off.t().mm(off);
  const Tensor p = (scatter + 2 * torch::eye(6)).inverse(), weight = 330 * means.mm(p);
  const Tensor bias = (0.5 * p.mm(scatter).trace() / n - (weight * means).sum(1)) / 2;

  for (const char* way : {"singly", "backwards", "in steps", "still"}) {
    SCOPED_TRACE(way);
    Linear head(6, 3);
    Prototypes rule(head, PrototypesOptions().ridge(2).correction(0.5));
    if (way[0] == 's' && way[1] == 'i') teach_each(*head, rule, input, labels);
    if (way[0] == 'b') teach_each(*head, rule, input.flip(1), labels.flip(0));
    if (way[0] == 'i') {
      for (const Tensor& step : input.unbind()) head->forward(step);
      rule.teach(labels);
    }
    if (way[1] == 't') {
      head->run(input.mean(0), 7);
      rule.teach(labels);
    }
    EXPECT_TRUE(close(head->weight, weight, 1e-4));
    EXPECT_TRUE(close(head->bias, bias, 1e-3));
  }
}

TEST(Prototypes, AHeadGrowsAndGoesOnFromItsCheckpointInTheSameMemory) {
  torch::manual_seed(2);
  const TempDir dir;
  Sequential net(Tanh(), Linear(6, 3));
  const auto rule = std::make_shared<Prototypes>(net, PrototypesOptions().ridge(0.01));
  const Tensor old = torch::arange(300) % 3, few = torch::full({5}, 3);
  teach_each(*net, *rule, clustered(old), old);
  net->run(clustered(few));
  EXPECT_ERROR(rule->teach(few), ShapeError, "call add_classes() first");
  EXPECT_ERROR(add_classes(*net), Error, "call reset_state()");
  net->reset_state();
  add_classes(*net);
  teach_each(*net, *rule, clustered(few), few);
  EXPECT_GT(share_right(*net, old), 0.9);
  EXPECT_GT(share_right(*net, few.repeat(40)), 0.8);

  Model{net.ptr(), {rule}}.checkpoint().save(dir / "first.pt");
  const Model loaded = load_checkpoint(dir / "first.pt");
  const Tensor more = clustered(old);
  teach_each(*net, *rule, more, old);
  teach_each(*loaded.network, dynamic_cast<Prototypes&>(*loaded.rules[0]), more, old);
  EXPECT_EQ(state_hash(state_entries(*loaded.network)), state_hash(state_entries(*net)));
  loaded.checkpoint().save(dir / "later.pt");
  EXPECT_LT(file_size(dir / "later.pt"), file_size(dir / "first.pt") + 200);
}

TEST(Prototypes, SaysWhatWouldBeLost) {
  const Warnings warnings;
  Linear head(6, 2);
  Prototypes rule(head);
  EXPECT_ERROR(rule.teach(0), Error, "has seen no sample");
  head->run(torch::full({1, 1, 6}, NAN));
  EXPECT_ERROR(rule.teach(0), RunError, "NaN");
  rule.set_target(1);
  head->reset_state();
  EXPECT_THAT(warnings.text(), testing::HasSubstr("call teach()"));
  teach_each(*head, rule, torch::rand({1, 1, 6}), torch::tensor({1}));
  EXPECT_EQ(share_right(*head, torch::ones({9}, at::kLong)), 1);
  EXPECT_THAT(warnings.text(), testing::HasSubstr("no example of class 0"));
  EXPECT_TRUE(close(head->bias[0], head->bias[1] - 1, 1e-5));  // so that other rules can train it
  EXPECT_ERROR(Prototypes(Layer(Linear(6, 2), LIF())), Error, "end the network with a Linear");
  EXPECT_ERROR(Prototypes(Linear(LinearOptions(6, 2).bias(false))), OptionError, "with a bias");
}

TEST(AddClasses, OldOutputsStayAndEveryCopyHasTheNewOnes) {
  for (
      const char* description :
      {R"({"type": "Linear", "in_features": 6, "out_features": 4, "delay": 1})",
       R"({"type": "FcLif", "in_features": 6, "out_features": 4, "lif": {"theta": 0.1}})",
       R"({"type": "Sequential", "layers": [{"type": "Linear", "in_features": 6, "out_features": 4},
               {"type": "BatchNorm", "num_features": 4}, {"type": "ReLU"},
               {"type": "LIF", "shape": 4, "homeostatic": true, "threshold": 0.3, "trace": {}},
               {"type": "MeanDecoder"}]})"}) {
    SCOPED_TRACE(description);
    torch::manual_seed(3);
    const TempDir dir;
    const auto net = build(description);
    const Tensor input = torch::randn({5, 8, 6});
    const auto output_of = [&](Module& any) {
      any.eval();
      const Tensor output = any.run(input);
      any.reset_state();
      return output;
    };
    net->run(input);  // so that norms have statistics
    net->reset_state();
    const Tensor before = output_of(*net);
    add_classes(*net, 3, 2);
    const Tensor after = output_of(*net);
    ASSERT_EQ(after.size(2), 10);
    EXPECT_TRUE(close(after.slice(2, 0, 4), before, 1e-6));
    const Tensor weight = net->parameters()[0];
    EXPECT_TRUE(close(weight[7], (weight[1] + weight[3]) / 2, 1e-6));
    Checkpoint(*net).save(dir / "x.pt");
    EXPECT_TRUE(same(output_of(*load_checkpoint(dir / "x.pt").network), after));
    EXPECT_TRUE(same(output_of(*std::dynamic_pointer_cast<Module>(net->clone())), after));
  }
}

TEST(AddClasses, RefusesAHeadThatItCannotExtendAndChangesNothing) {
  Sequential own(Linear(3, 2), LIF(LIFOptions(2).threshold(torch::tensor({1.0, 2.0}))));
  EXPECT_ERROR(add_classes(*own), Error, "'threshold' has a value for each output");
  EXPECT_EQ(own->parameters()[0].size(0), 2);
  EXPECT_ERROR(add_classes(*Sequential(Conv2d(1, 2, 3), Flatten())), Error, "cannot grow");
  EXPECT_ERROR(add_classes(*Sequential(LIF(3))), Error, "not fed by one Linear");
  EXPECT_ERROR(add_classes(*Linear(3, 5), 1, 2), ShapeError, "not classes of 2");
}

TEST(Replay, KeepsTheOldClassesThatARuleAloneForgets) {
  for (const std::string type : {"BPTT", "RSTDP"}) {
    for (const bool remembers : {false, true}) {
      SCOPED_TRACE(concat(type, remembers));
      torch::manual_seed(4);
      Linear fixed(LinearOptions(6, 6).weight(2 * torch::eye(6) - 0.2).bias(false));
      freeze(*fixed);
      Sequential net(fixed, ReLU(), Linear(LinearOptions(6, 3).weight(0.3)));
      Recipe recipe;
      if (type == "BPTT") {
        recipe = {{std::make_shared<BPTT>(net)},
                  loss_types().create({{"type", "CrossEntropy"}}),
                  std::make_shared<SGD>(net->parameters(), SGDOptions(0.1).momentum(0.5))};
      } else {
        net->push_back(LIF(LIFOptions(3).decay(0.0)));
        recipe.rules = {
            rule_types().create({{"type", type},
                                 {"a_plus", 0.02},
                                 {"a_minus", 0},
                                 {"pre_trace", {{"decay", 0}}},
                                 {"baseline_tau", 1000},
                                 {"homeostasis", {{"increment", 0.02}, {"target_rate", 300}}}},
                                *net)};
      }
      if (remembers) recipe.rules.push_back(std::make_shared<Replay>(net));
      const auto fit = [&](const Tensor& labels) {
        OneBatch data(clustered(labels), labels);
        Trainer trainer(net.ptr(), recipe, TrainerOptions().epochs(400));
        trainer.fit(data);
        EXPECT_EQ(trainer.history().back()["train"]["samples"], labels.numel());
      };
      const Tensor old = torch::arange(60) % 3, few = torch::full({5}, 3);
      fit(old);
      add_classes(*net);
      fit(few);
      EXPECT_EQ(share_right(*net, old.repeat(5)) > 0.8, remembers);
      if (remembers) {
        EXPECT_GT(share_right(*net, few.repeat(40)), 0.5);
      }
    }
  }
}

TEST(Replay, HoldsAnEvenSampleOfEachClassAsTheHeadSeesIt) {
  torch::manual_seed(5);
  Linear doubling(LinearOptions(1, 1).weight(2.0).bias(false));
  freeze(*doubling);
  Sequential net(doubling, Linear(1, 2));
  Replay replay(net, ReplayOptions().per_class(200).samples(4000));
  const Tensor numbers = torch::arange(5000.0).view({1, -1, 1});
  const Batch all{numbers, torch::arange(5000).remainder(100).eq(0).to(at::kLong)};
  EXPECT_TRUE(same(replay.mix(all).input, 2 * numbers));
  net->reset_state();
  const Batch mixed = replay.mix({numbers.narrow(1, 0, 1), torch::tensor({1})});
  const Tensor recalled = mixed.input.flatten().slice(0, 1) / 2, labels = mixed.labels.slice(0, 1);
  EXPECT_EQ(labels.sum().item<int64_t>(), 2000);
  EXPECT_TRUE(same(recalled.remainder(100).eq(0), labels));
  const Tensor common = std::get<0>(at::_unique(recalled.masked_select(labels.eq(0))));
  EXPECT_EQ(common.numel(), 200);
  EXPECT_NEAR(common.mean().item<double>(), 2500, 350);

  net->reset_state();
  EXPECT_ERROR(replay.mix({torch::ones({2, 1, 1}), torch::tensor({0})}), ShapeError, "one length");
  freeze(*doubling, false);
  EXPECT_ERROR(replay.mix(all), Error, "layers before '1' learn");
}

}  // namespace
}  // namespace snn::test
