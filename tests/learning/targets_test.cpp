// Targets that are numbers or belong to steps, and batches with padding. The references are torch's
// losses under autograd, and each sample run alone.
#include <torch/nn/functional/loss.h>

#include "learning/one_batch.h"
#include "networks.h"
#include "snn/learning/bptt.h"
#include "snn/learning/stdp.h"
#include "snn/learning/trainer.h"
#include "snn/modules/encoders.h"

namespace snn::test {
namespace {

std::shared_ptr<Criterion> criterion_of(const std::string& json) {
  return loss_types().create(Description::parse(json));
}

void expect_as_autograd(const std::string& json, const Tensor& labels,
                        const std::function<Tensor(const Tensor&)>& reference) {
  SCOPED_TRACE(json);
  const Tensor outputs = (3 * torch::randn({5, 4, 3}, torch::kDouble)).requires_grad_();
  const Tensor expected = reference(outputs);
  expected.backward();
  const Loss loss = (*criterion_of(json))(outputs.detach(), labels);
  EXPECT_TRUE(close(loss.value, expected.detach(), 1e-6));
  EXPECT_TRUE(close(loss.gradient, outputs.grad(), 1e-6));
}

TEST(Targets, LossesAreTorchs) {
  const Tensor y = torch::rand({4, 3}, torch::kDouble), classes = torch::tensor({2, 0, 2, 1});
  const Tensor weights = torch::tensor({0.5, 2.0, 3.0}, torch::kDouble);
  const std::map<std::string, std::function<Tensor(const Tensor&)>> reductions = {
      {"mean", [](const Tensor& z) { return z.mean(0); }},
      {"sum", [](const Tensor& z) { return z.sum(0); }},
      {"last", [](const Tensor& z) { return z[-1]; }},
      {"max", [](const Tensor& z) { return z.amax(0); }},
      {"each", [](const Tensor& z) { return z; }}};
  for (const auto& reduction : reductions) {
    const auto& reduce = reduction.second;
    const auto with = [&](const char* rest) {
      return concat(R"({"over_time": ")", reduction.first, R"(", "type": )", rest, "}");
    };
    expect_as_autograd(with(R"("MSE")"), y,
                       [&](auto& z) { return at::mse_loss(reduce(z), y.expand_as(reduce(z))); });
    expect_as_autograd(with(R"("MAE", "mean": [0.5, 2, 3], "std": [4])"), y, [&](auto& z) {
      return at::l1_loss(reduce(z), ((y - weights) / 4).expand_as(reduce(z)));
    });
    expect_as_autograd(with(R"("BinaryCrossEntropy", "positive_weight": [0.5, 2, 3])"), y,
                       [&](auto& z) {
                         return at::binary_cross_entropy_with_logits(
                             reduce(z), y.expand_as(reduce(z)), {}, weights);
                       });
  }
  // torch divides by the weights of the batch, and we by its size.
  expect_as_autograd(
      R"({"type": "CrossEntropy", "class_weights": [0.5, 2, 3]})", classes, [&](auto& z) {
        return at::cross_entropy_loss(z.mean(0), classes, weights, at::Reduction::Sum) / 4;
      });
}

TEST(Targets, ThatDoNotSuitTheLossAreRefused) {
  const Tensor outputs = torch::zeros({2, 4, 3});
  EXPECT_ERROR((*criterion_of(R"({"type": "MSE"})"))(outputs, torch::rand({4, 2})), ShapeError,
               "an output for each number");
  EXPECT_ERROR((*criterion_of(R"({"type": "BinaryCrossEntropy"})"))(outputs, 2 + outputs[0]), Error,
               "from 0 to 1");
  EXPECT_ERROR(criterion_of(R"({"type": "MSE", "standardize": true})"), Error, "needs the 'mean'");
  EXPECT_ERROR((*criterion_of(R"({"type": "CrossEntropy", "class_weights": [1, 2]})"))(
                   outputs, torch::zeros(4, torch::kLong)),
               Error, "class_weights");
}

// The network passes its input on.
Metrics metrics_of(const Batch& batch, const std::string& loss) {
  OneBatch data(batch);
  return Trainer(DirectEncoder().ptr(), {.loss = criterion_of(loss)}).evaluate(data);
}

TEST(Targets, RegressionIsScoredInTheTargetsUnits) {
  const Tensor z = torch::randn({1, 50, 2}), y = 1000 + 10 * z[0] + torch::randn({50, 2});
  const Metrics metrics = metrics_of({z, y}, R"({"type": "MSE", "mean": [1000], "std": [10]})");
  const Tensor squares = (1000 + 10 * z[0] - y).square();
  EXPECT_NEAR(metrics.mse.value(), squares.mean().item<double>(), 1e-3);
  EXPECT_NEAR(metrics.r2.value(), (1 - squares.mean(0) / y.var(0, false)).mean().item<double>(),
              1e-5);
  EXPECT_FALSE(metrics.describe().contains("accuracy"));
}

TEST(Targets, OneBinaryOutputServesTwoClasses) {
  const Tensor z = torch::tensor({-1.0, 2.0, 3.0, -0.5}).view({1, 4, 1});
  const Metrics metrics =
      metrics_of({z, torch::tensor({0, 1, 0, 0})}, R"({"type": "BinaryCrossEntropy"})");
  EXPECT_EQ(metrics.accuracy, 0.75);
  EXPECT_THAT(metrics.class_accuracy, testing::ElementsAre(testing::DoubleEq(2.0 / 3), 1));
  const Tensor labels = torch::tensor({0.0, 1.0, 0.0, 0.0}).view({2, 2});
  EXPECT_EQ(
      metrics_of({z.view({1, 2, 2}), labels}, R"({"type": "BinaryCrossEntropy"})").label_accuracy,
      0.75);
}

TEST(Targets, OfStepsCountWhereTheMaskAndTheLengthSay) {
  const Tensor z = torch::randn({9, 4, 3}), labels = torch::randint(3, {4, 9}, torch::kLong);
  const Tensor lengths = torch::tensor({9, 2, 5, 7}), mask = torch::rand({4, 9}) < 0.7;
  const Tensor counts = mask & (torch::arange(9) < lengths.unsqueeze(1));
  const Tensor kept = z.transpose(0, 1).index({counts}), wanted = labels.index({counts});
  const Metrics metrics = metrics_of({z, labels.masked_fill(~counts, -7), lengths, true, mask},
                                     R"({"type": "CrossEntropy"})");
  EXPECT_EQ(metrics.steps, wanted.numel());
  EXPECT_NEAR(metrics.accuracy, kept.argmax(1).eq(wanted).to(at::kDouble).mean().item<double>(),
              1e-9);
  EXPECT_NEAR(metrics.loss.value(), at::cross_entropy_loss(kept, wanted).item<double>(), 1e-5);
}

std::shared_ptr<Module> padded_network(const std::string& middle = "") {
  torch::manual_seed(3);
  return build(concat(R"({"type": "Sequential", "layers": [
      {"type": "Linear", "in_features": 5, "out_features": 12, "init": {"gain": 3}},)",
                      middle, R"({"type": "LIF", "shape": 12, "decay": 0.8},
      {"type": "Linear", "in_features": 12, "out_features": 3}, {"type": "LI", "shape": 3}]})"));
}

// What one step of plain gradient descent at the rate 1 adds to the parameters.
Tensor update_from(const Batch& batch, const std::string& loss, const std::string& middle = "",
                   const TrainerOptions& options = {}) {
  const auto net = padded_network(middle);
  const auto all = [&] {
    std::vector<Tensor> flat;
    for (const Tensor& parameter : net->parameters()) flat.push_back(parameter.flatten());
    for (const Tensor& buffer : net->buffers()) flat.push_back(buffer.flatten().to(at::kFloat));
    return torch::cat(flat).detach();
  };
  const Tensor before = all();
  OneBatch data(batch);
  Trainer(net,
          {{std::make_shared<BPTT>(*net)},
           criterion_of(loss),
           std::make_shared<SGD>(net->parameters(), 1.0)},
          options)
      .fit(data);
  return all() - before;
}

struct Padding : testing::Test {
  const Tensor lengths = torch::tensor({10, 3, 7, 3}), classes = torch::tensor({0, 2, 1, 1});
  const Tensor input =
      torch::rand({10, 4, 5})
          .masked_fill((torch::arange(10).unsqueeze(1) >= lengths).unsqueeze(2), NAN);

  int64_t steps(int64_t b) const { return lengths[b].item<int64_t>(); }
  Tensor alone(int64_t b) const { return input.narrow(1, b, 1).narrow(0, 0, steps(b)); }
};

TEST_F(Padding, GivesTheMeanOfTheSamplesRunAlone) {
  for (const char* type : {"CrossEntropy", "MSE"}) {
    for (const char* over_time : {"mean", "sum", "last", "max", "each"}) {
      const auto loss = concat(R"({"type": ")", type, R"(", "over_time": ")", over_time, "\"}");
      SCOPED_TRACE(loss);
      Tensor expected = torch::zeros({});
      for (int64_t b = 0; b < 4; ++b)
        expected = expected + update_from({alone(b), classes.narrow(0, b, 1)}, loss) / 4;
      EXPECT_TRUE(close(update_from({input, classes, lengths}, loss), expected,
                        1e-5 * expected.abs().max().item<double>() + 1e-6));
    }
  }
}

TEST_F(Padding, WeighsEveryStepWithATargetAlike) {
  const Tensor targets = torch::randn({4, 10, 3});
  for (const auto& options : {TrainerOptions(), TrainerOptions().truncate(4)}) {
    const std::string loss = R"({"type": "MSE"})";
    Tensor expected = torch::zeros({});
    for (int64_t b = 0; b < 4; ++b) {
      const Batch one{alone(b), targets.narrow(0, b, 1).narrow(1, 0, steps(b)), {}, true};
      expected = expected + update_from(one, loss, "", options) * steps(b) / lengths.sum();
    }
    EXPECT_TRUE(
        close(update_from({input, targets, lengths, true}, loss, "", options), expected, 1e-5));
  }
}

TEST_F(Padding, ChangesNoScoreFiringOrCost) {
  Trainer trainer(padded_network(), {.loss = criterion_of(R"({"type": "CrossEntropy"})")});
  OneBatch data({input, classes, lengths});
  const Tensor scores = trainer.predict_batch({input, {}, lengths});
  double spikes = 0, accumulates = 0;
  for (int64_t b = 0; b < 4; ++b) {
    EXPECT_TRUE(close(scores[b], trainer.predict(alone(b))[0], 1e-5));
    OneBatch one(alone(b), classes.narrow(0, b, 1));
    spikes += trainer.evaluate(one).firing.at(0).second * static_cast<double>(steps(b));
    accumulates += trainer.cost(one)["accumulates"].get<double>();
  }
  EXPECT_GT(spikes, 0);
  EXPECT_NEAR(trainer.evaluate(data).firing.at(0).second, spikes / 23, 1e-9);
  EXPECT_NEAR(trainer.cost(data)["accumulates"].get<double>(), accumulates / 4, 1e-9);
}

TEST_F(Padding, StaysOutOfANormOverTime) {
  const std::string norm = R"({"type": "BatchNorm", "num_features": 12, "over_time": true},)";
  const std::string loss = R"({"type": "CrossEntropy"})";
  const Tensor whole = torch::rand({6, 4, 5}), longer = torch::cat({whole, 9 + whole});
  EXPECT_TRUE(close(update_from({longer, classes, torch::full({4}, 6, torch::kLong)}, loss, norm),
                    update_from({whole, classes}, loss, norm), 1e-5));
}

TEST_F(Padding, IsRefusedWhereItWouldCount) {
  const Batch batch{input, classes, lengths};
  const std::string loss = R"({"type": "CrossEntropy"})";
  EXPECT_ERROR(update_from(batch, loss, R"({"type": "BatchNorm", "num_features": 12},)"), Error,
               "padding");
  EXPECT_ERROR(update_from(batch, loss, "", TrainerOptions().truncate(4)), Error, "'truncate'");
  EXPECT_ERROR(update_from({input, classes, lengths + 1}, loss), Error, "length");
  const auto layer = build(R"({"type": "Layer", "neuron": {"type": "LIF", "shape": 3},
      "connection": {"type": "Linear", "in_features": 5, "out_features": 3}})");
  OneBatch data(batch);
  EXPECT_ERROR(Trainer(layer, {{rule_types().create({{"type", "STDP"}}, *layer)}}).fit(data), Error,
               "a local rule would learn from it");
}

}  // namespace
}  // namespace snn::test
