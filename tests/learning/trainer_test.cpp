#include "snn/learning/trainer.h"

#include <torch/utils.h>

#include "snn/io/loader.h"
#include "snn/learning/bptt.h"
#include "snn/learning/zeroth_order.h"
#include "snn/modules/elementwise.h"
#include "snn/modules/encoders.h"
#include "snn/modules/layer.h"
#include "snn/modules/linear.h"
#include "snn/modules/neurons.h"
#include "support.h"

namespace {

using torch::Tensor;

// Three classes, each of which makes two of six inputs bright.
snn::Loader bright_pairs(int64_t steps = 6) {
  const Tensor labels = torch::arange(48) % 3;
  const Tensor images = 0.05 + 0.8 * torch::eye(3).repeat_interleave(2, 1).index({labels});
  return {snn::tensor_dataset(images, labels, false),
          {},
          snn::LoaderOptions().batch_size(16).steps(steps).shuffle(true)};
}

snn::Sequential small_classifier() {
  torch::manual_seed(1);
  return snn::Sequential(snn::PoissonEncoder(), snn::Layer(snn::Linear(6, 24), snn::LIF(24)),
                         snn::Layer(snn::Linear(24, 3), snn::LI(3)));
}

snn::Recipe bptt_recipe(snn::Sequential& net, const snn::Description& optimizer) {
  return {{std::make_shared<snn::BPTT>(net)},
          snn::loss_types().create({{"type", "CrossEntropy"}}),
          snn::optimizer_types().create(optimizer, net->parameters())};
}

// The output is the input, so that a test can dictate it.
snn::Metrics score_outputs(snn::Trainer& trainer, const Tensor& outputs, const Tensor& labels) {
  snn::Loader data(snn::tensor_dataset(outputs, labels, false), {}, snn::LoaderOptions().steps(1));
  trainer.fit(data);
  return trainer.evaluate(data);
}

TEST(Trainer, LearnsWholeOrTruncated) {
  for (const auto& truncate : {std::optional<int64_t>(), std::optional<int64_t>(4)}) {
    auto net = small_classifier();
    auto data = bright_pairs(), validation = bright_pairs();
    snn::Trainer trainer(net.ptr(), bptt_recipe(net, {{"type", "Adam"}, {"lr", 0.03}}),
                         snn::TrainerOptions().epochs(8).truncate(truncate));
    EXPECT_LT(trainer.evaluate(validation).accuracy, 0.7);
    EXPECT_TRUE(trainer.fit(data, &validation));
    const auto metrics = trainer.evaluate(validation);
    EXPECT_GT(metrics.accuracy, 0.95);
    EXPECT_EQ(trainer.history().back()["validation"]["loss"], *metrics.loss);
    EXPECT_TRUE(net->is_training());
  }
}

TEST(Trainer, ABatchEqualsTheLoopByHand) {
  auto net = small_classifier(), twin = small_classifier();
  auto data = bright_pairs(), same = bright_pairs();
  snn::Trainer trainer(net.ptr(), bptt_recipe(net, {{"type", "SGD"}, {"lr", 0.5}}),
                       snn::TrainerOptions().clip_norm(0.01));
  trainer.fit(data);
  snn::BPTT bptt(twin);
  snn::SGD sgd(twin->parameters(), 0.5);
  for (const auto& [input, labels] : same) {
    twin->reset_state();
    sgd.zero_grad();
    bptt.backward(snn::cross_entropy(twin->run(input), labels).gradient);
    snn::clip_grad_norm(twin->parameters(), 0.01);
    sgd.step();
  }
  for (size_t i = 0; i < net->parameters().size(); ++i) {
    EXPECT_TRUE(net->parameters()[i].equal(twin->parameters()[i]));
    EXPECT_FALSE(net->parameters()[i].equal(small_classifier()->parameters()[i]));
  }
}

TEST(Trainer, CallbacksSeeEveryBatchAndCanStop) {
  auto net = small_classifier();
  auto data = bright_pairs();
  auto recipe = bptt_recipe(net, {{"type", "SGD"}, {"lr", 1}});
  recipe.schedule =
      snn::schedule_types().create({{"type", "ExponentialLR"}, {"gamma", 0.5}}, *recipe.optimizer);
  snn::Trainer trainer(net.ptr(), recipe, snn::TrainerOptions().epochs(2));
  std::string calls;
  trainer.on_batch([&](snn::Trainer& t) {
    calls += std::to_string(t.batches());
    if (t.batches() == 4) t.stop();
  });
  trainer.on_epoch(
      [&](snn::Trainer& t) { calls += snn::concat("|", t.history().back()["lr"], "|"); });
  EXPECT_FALSE(trainer.fit(data));
  EXPECT_EQ(trainer.running().samples, 16);
  EXPECT_TRUE(trainer.fit(data));
  EXPECT_EQ(calls, "123|1.0|456|0.5|");
}

TEST(Trainer, ALossThatIsNotFiniteStopsBeforeTheUpdate) {
  auto net = small_classifier();
  auto data = bright_pairs();
  snn::Trainer trainer(net.ptr(), bptt_recipe(net, {{"type", "SGD"}, {"lr", 1}}));
  net->parameters().back().detach().fill_(NAN);
  const Tensor before = net->parameters().front().clone();
  EXPECT_ERROR(trainer.fit(data), snn::RunError, "NaN in batch 1");
  EXPECT_TRUE(net->parameters().front().equal(before));
}

TEST(Trainer, ClipsZerothOrderStepsToo) {
  auto net = small_classifier();
  auto data = bright_pairs();
  auto recipe = bptt_recipe(net, {{"type", "SGD"}, {"lr", 1}});
  recipe.rules = {std::make_shared<snn::ZOSGD>(net)};
  const Tensor before = net->parameters().back().clone();
  snn::Trainer(net.ptr(), recipe, snn::TrainerOptions().clip_value(1e-4)).fit(data);
  const auto moved = (net->parameters().back() - before).abs().max().item<double>();
  EXPECT_GT(moved, 0.9e-4);
  EXPECT_LT(moved, 3.1e-4);  // three batches
}

TEST(Trainer, AModuleAddedAfterItsRuleIsTrainedThrough) {
  const auto trained = [](bool rule_first) {
    auto net = small_classifier();
    auto data = bright_pairs();
    if (!rule_first) net->push_back(snn::Tanh());
    snn::Trainer trainer(net.ptr(), bptt_recipe(net, {{"type", "SGD"}, {"lr", 1}}));
    if (rule_first) net->push_back(snn::Tanh());
    torch::manual_seed(1);
    trainer.fit(data);
    return net->parameters()[0];
  };
  EXPECT_TRUE(trained(true).equal(trained(false)));
  EXPECT_FALSE(trained(true).equal(small_classifier()->parameters()[0]));
}

TEST(Trainer, Top1Top5AndConfusion) {
  snn::Trainer trainer(snn::DirectEncoder().ptr(), {});
  const auto metrics =
      score_outputs(trainer, torch::arange(8).flip(0).expand({4, 8}), torch::tensor({0, 4, 5, 7}));
  EXPECT_EQ(metrics.accuracy, 0.25);
  EXPECT_EQ(metrics.top5, 0.5);
  EXPECT_TRUE(metrics.confusion.select(1, 0).equal(torch::tensor({1, 0, 0, 0, 1, 1, 0, 1})));
  EXPECT_ERROR(score_outputs(trainer, torch::ones({1, 2}), torch::tensor({2})), snn::ShapeError,
               "only 2 classes");
}

TEST(Trainer, GroupsVoteByTheirMean) {
  snn::Trainer trainer(snn::DirectEncoder().ptr(), {},
                       snn::TrainerOptions().readout("groups").classes(2));
  const Tensor scores = trainer.predict(torch::tensor({3., 0., 2., 2.}).view({1, 1, 4}));
  EXPECT_TRUE(scores.equal(torch::tensor({{1.5F, 2.F}})));
}

TEST(Trainer, NeuronsAreAssignedInTrainingOnly) {
  snn::Trainer trainer(snn::DirectEncoder().ptr(), {},
                       snn::TrainerOptions().readout("assigned").classes(2));
  // Class 0 is three times as common, which must not win it the last neuron.
  const Tensor outputs = torch::tensor({{0, 4, 1}, {0, 4, 1}, {0, 4, 1}, {3, 0, 2}});
  EXPECT_EQ(score_outputs(trainer, outputs, torch::tensor({0, 0, 0, 1})).accuracy, 1);
  EXPECT_EQ(score_outputs(trainer, outputs, torch::tensor({1, 1, 1, 0})).accuracy, 0);
  EXPECT_TRUE(trainer.predict(torch::tensor({0., 0., 2.}).view({1, 1, 3}))
                  .equal(torch::tensor({{0.F, 1.F}})));
}

}  // namespace
