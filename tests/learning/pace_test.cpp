// Warm-up, a rate for each group of parameters, early stopping, and the cost of a sample.
#include "learning/one_batch.h"
#include "networks.h"
#include "snn/learning/bptt.h"
#include "snn/learning/trainer.h"
#include "snn/modules/linear.h"

namespace snn::test {
namespace {

// Under the mean absolute error from a far target, the weight rises by the learning rate.
struct Pace : testing::Test {
  Linear line{LinearOptions(1, 1).weight(0.0)};
  std::shared_ptr<SGD> sgd = std::make_shared<SGD>(line->parameters(), 1.0);
  Recipe recipe{{std::make_shared<BPTT>(line)}, loss_types().create({{"type", "MAE"}}), sgd};
  OneBatch far{torch::ones({1, 1, 1}), torch::full({1, 1}, 1000.5)};

  Pace() { line->bias.data().zero_(); }
};

TEST_F(Pace, WarmUpScalesWhatTheScheduleGives) {
  recipe.schedule = schedule_types().create({{"type", "ExponentialLR"}, {"gamma", 0.5}}, *sgd);
  Trainer trainer(line.ptr(), recipe, TrainerOptions().epochs(5).warmup(4));
  trainer.fit(far);
  EXPECT_FLOAT_EQ(line->weight.item<float>(), 0.25 + 0.5 / 2 + 0.75 / 4 + 1.0 / 8 + 1.0 / 16);
}

TEST_F(Pace, AGroupKeepsItsShareOfTheRate) {
  sgd->scale_lr({line->bias}, 0.1);
  recipe.schedule = schedule_types().create({{"type", "ExponentialLR"}, {"gamma", 0.5}}, *sgd);
  Trainer(line.ptr(), recipe, TrainerOptions().epochs(2)).fit(far);
  EXPECT_FLOAT_EQ(line->weight.item<float>(), 1.5);
  EXPECT_FLOAT_EQ(line->bias.item<float>(), 0.15);
  EXPECT_DOUBLE_EQ(sgd->lr_of(line->bias), 0.025);
  EXPECT_THROW(sgd->scale_lr({torch::ones(1)}, 2), Error);
}

TEST_F(Pace, TrainingStopsWhenValidationHasNotImproved) {
  OneBatch near(torch::ones({1, 1, 1}), torch::full({1, 1}, 6.5));  // the output is 2, 4, 6, 8...
  Trainer trainer(line.ptr(), recipe, TrainerOptions().epochs(50).patience(2));
  EXPECT_TRUE(trainer.fit(far, &near));
  EXPECT_EQ(trainer.best_epoch(), 3);
  EXPECT_EQ(trainer.epochs(), 5);
  trainer.fit(far, &near);
  EXPECT_EQ(trainer.epochs(), 5);
}

TEST(Cost, CountsEffectiveOperations) {
  const auto net = build(R"({"type": "Sequential", "layers": [
      {"type": "Linear", "in_features": 2, "out_features": 3, "bias": false,
       "weight": [[4, 0], [4, 4], [0, -1]]},
      {"type": "IF", "shape": 3},
      {"type": "Linear", "in_features": 3, "out_features": 2, "bias": false,
       "weight": [[1, 1, 1], [0, 1, 1]]}]})");
  // The first step makes two neurons fire, the second none, and the third, of spikes, one.
  OneBatch data(torch::tensor({0.5, 0.5, 0.0, 0.0, 0.0, 1.0}).view({3, 1, 2}),
                torch::zeros(1, torch::kLong));
  const Description cost = Trainer(net, {}).cost(data);
  EXPECT_EQ(cost["multiply_accumulates"], 4);
  EXPECT_EQ(cost["accumulates"], 2 + 3 + 2);
  EXPECT_EQ(cost["dense_operations"], 3 * 12);
  EXPECT_DOUBLE_EQ(cost["activation_sparsity"], 1 - 3.0 / 9);
  EXPECT_DOUBLE_EQ(cost["connection_sparsity"], 3.0 / 12);
  EXPECT_EQ(cost["footprint_bytes"], 12 * 4);
}

}  // namespace
}  // namespace snn::test
