// The Trainer reports no figure for labels or outputs that it has misunderstood.
#include "learning/one_batch.h"
#include "networks.h"
#include "snn/learning/bptt.h"
#include "snn/learning/stdp.h"
#include "snn/learning/trainer.h"
#include "snn/modules/encoders.h"
#include "snn/modules/linear.h"
#include "snn/modules/neurons.h"

namespace snn::test {
namespace {

// Takes any labels.
class ZeroLoss : public Criterion {
 public:
  Loss operator()(const Tensor& outputs, const Tensor& /*labels*/) const override {
    return {torch::zeros({}), torch::zeros_like(outputs)};
  }
  Description describe() const override { return nullptr; }
};

std::shared_ptr<Criterion> loss_named(const std::string& type) {
  return loss_types().create({{"type", type}});
}

// The network passes `outputs` on.
Metrics judge(const Tensor& outputs, const Tensor& labels, std::shared_ptr<Criterion> loss = {},
              const TrainerOptions& options = {}) {
  OneBatch data(outputs, labels);
  return Trainer(DirectEncoder().ptr(), {.loss = std::move(loss)}, options).evaluate(data);
}

TEST(Labels, ClassesMayBeAColumnOrWholeFloats) {
  const Tensor outputs = torch::eye(4).unsqueeze(0), classes = torch::tensor({0, 1, 2, 0});
  const auto loss = at::cross_entropy_loss(outputs[0], classes).item<double>();
  for (const auto dtype : {torch::kUInt8, torch::kInt64, torch::kFloat32}) {
    for (const Tensor& labels : {classes, classes.unsqueeze(1)}) {
      const Metrics metrics = judge(outputs, labels.to(dtype), loss_named("CrossEntropy"));
      EXPECT_EQ(metrics.accuracy, 0.75);
      EXPECT_NEAR(*metrics.loss, loss, 1e-6);
    }
  }
}

TEST(Labels, ThatAreNoClassesAreRefused) {
  const Tensor steps = torch::randint(6, {50, 8}), outputs = at::one_hot(steps, 6).to(at::kFloat);
  const auto any = std::make_shared<ZeroLoss>();
  EXPECT_ERROR(judge(outputs, steps.t(), any), ShapeError, "one class for each sample");
  EXPECT_ERROR(judge(outputs, steps, any), ShapeError, "a batch of 8 samples has labels");
  EXPECT_ERROR(judge(outputs, at::one_hot(steps[0], 6), any), ShapeError, "argmax(1)");
  EXPECT_ERROR(judge(outputs, torch::arange(5), any), ShapeError, "labels of shape [5]");
  EXPECT_ERROR(judge(outputs, torch::arange(9), any), ShapeError, "labels of shape [9]");
  EXPECT_ERROR(judge(outputs, -torch::arange(8), any), ShapeError, "label -1; number classes");
  EXPECT_ERROR(judge(outputs, torch::full({8}, NAN), any), Error, "a label is NaN");
  EXPECT_ERROR(judge(outputs, torch::full({8}, 1.5)), Error, "there is no loss");
  EXPECT_ERROR(judge(outputs, torch::full({8}, 1.5), loss_named("CrossEntropy")), ShapeError,
               "expected 8 integer labels");
  EXPECT_ERROR(rate_loss(outputs, torch::full({8, 6}, NAN)), Error, "a target rate is NaN");
}

TEST(Labels, RegressionTargetsHaveALossAndNoAccuracy) {
  for (const Tensor& targets : {torch::rand({8, 3}), torch::rand({8, 1}), torch::rand(8),
                                torch::zeros({8, 1}), -torch::ones(8)}) {
    const Tensor rates = targets.view({8, -1}), outputs = torch::rand({5, 8, rates.size(1)});
    const Metrics metrics = judge(outputs, targets, loss_named("RateLoss"));
    EXPECT_NEAR(*metrics.loss, at::mse_loss(outputs.mean(0), rates).item<double>(), 1e-6);
    EXPECT_TRUE(std::isnan(metrics.accuracy));
    EXPECT_FALSE(metrics.confusion.defined());
    EXPECT_FALSE(metrics.describe().contains("accuracy") || metrics.describe().contains("top5"));
  }
}

TEST(Labels, RegressionFindsALinearMap) {
  torch::manual_seed(0);
  const Tensor x = torch::randn({1, 16, 3}), map = torch::tensor({{0.5F, -1.F, 0.25F}});
  OneBatch data(x, x[0].mm(map.t()));
  Linear net(LinearOptions(3, 1).bias(false));
  Trainer trainer(net.ptr(),
                  {.rules = {std::make_shared<BPTT>(net)},
                   .loss = loss_named("RateLoss"),
                   .optimizer = std::make_shared<SGD>(net->parameters(), 0.2)},
                  TrainerOptions().epochs(80));
  trainer.fit(data, &data);
  EXPECT_TRUE(close(net->weight, map, 1e-3));
  EXPECT_FALSE(trainer.history().back()["train"].contains("accuracy"));
}

TEST(Outputs, ThatNameNoClassAreRefused) {
  const Tensor labels = torch::arange(2), image = torch::rand({1, 2, 2, 3, 3});
  EXPECT_ERROR(judge(image, labels), ShapeError, "outputs have shape [2, 3, 3]");
  EXPECT_EQ(judge(torch::eye(2).view({1, 2, 2, 1, 1}), labels).accuracy, 1);
  const Tensor broken = torch::tensor({{{NAN, 0.F}, {0.F, 1.F}}});
  EXPECT_ERROR(judge(broken, labels), RunError, "output became NaN");
  EXPECT_ERROR(Trainer(DirectEncoder().ptr(), {}).predict(broken), RunError, "output became NaN");
}

TEST(Outputs, ThatDoNotMatchTheClassesGetAWarning) {
  const Tensor labels = torch::arange(2), outputs = torch::rand({1, 2, 6});
  const auto warning = [&](const char* readout, int64_t classes, std::shared_ptr<Criterion> loss) {
    const Warnings warnings;
    judge(outputs, labels, std::move(loss), TrainerOptions().readout(readout).classes(classes));
    return warnings.text();
  };
  EXPECT_THAT(warning("direct", 2, {}), testing::HasSubstr("6 outputs for 2 classes"));
  EXPECT_THAT(warning("direct", 9, {}), testing::HasSubstr("6 outputs for 9 classes"));
  EXPECT_THAT(warning("groups", 2, std::make_shared<ZeroLoss>()),
              testing::HasSubstr("not the 2 scores of the readout 'groups'"));
  EXPECT_THAT(warning("assigned", 2, loss_named("RateLoss")), testing::HasSubstr("'assigned'"));
  EXPECT_EQ(warning("direct", 6, {}) + warning("groups", 2, loss_named("RateLoss")), "");
}

TEST(Outputs, APopulationCodeIsTrainedThroughItsReadout) {
  const Tensor x = torch::randn({3, 4, 5}), labels = torch::tensor({1, 0, 0, 1});
  OneBatch data(x, labels);
  Linear net(LinearOptions(5, 6).bias(false));
  const Tensor w = net->weight.clone().requires_grad_();
  const Tensor loss =
      at::cross_entropy_loss(x.matmul(w.t()).view({3, 4, 2, 3}).mean(3).mean(0), labels);
  loss.backward();
  Trainer trainer(net.ptr(),
                  {.rules = {std::make_shared<BPTT>(net)},
                   .loss = loss_named("CrossEntropy"),
                   .optimizer = std::make_shared<SGD>(net->parameters(), 1)},
                  TrainerOptions().readout("groups").classes(2));
  trainer.fit(data);
  EXPECT_NEAR(trainer.history()[0]["train"]["loss"].get<double>(), loss.item<double>(), 1e-6);
  EXPECT_TRUE(close(net->weight, w - w.grad(), 1e-6));
}

// In bfloat16 the two means, 1 and 1 + 1 / 1024, would tie.
TEST(Outputs, AreAveragedInFloat32) {
  const Tensor outputs = torch::ones({1024, 1, 2});
  outputs[0][0][1] = 2;
  DirectEncoder net;
  net->to(torch::kBFloat16);
  OneBatch data(outputs, torch::tensor({1}));
  EXPECT_EQ(Trainer(net.ptr(), {}).evaluate(data).accuracy, 1);
}

TEST(Trainer, WarnsOfALocalRuleThatAveragesItsBatch) {
  const auto warning = [](int64_t batch, const char* reduction) {
    const Warnings warnings;
    Layer net(Linear(3, 2), LIF(2));
    OneBatch data(torch::ones({2, batch, 3}), torch::arange(batch) % 2);
    Trainer(net.ptr(), {{std::make_shared<STDP>(net, STDPOptions().reduction(reduction))}})
        .fit(data);
    return warnings.text();
  };
  EXPECT_THAT(warning(32, "mean"), testing::ContainsRegex("batches of 32.*reduction to 'sum'"));
  EXPECT_THAT(warning(32, "sum") + warning(1, "mean"), Not(testing::HasSubstr("reduction")));
}

}  // namespace
}  // namespace snn::test
