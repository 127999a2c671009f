#include "snn/learning/node_perturbation.h"

#include <torch/nn/functional.h>

#include "gradient/loss_parts.h"
#include "one_batch.h"
#include "oracle.h"
#include "snn/snn.h"

namespace snn::test {
namespace {

NodePerturbationOptions unwhitened(const char* reads) {
  return NodePerturbationOptions().reads(reads).decorrelate(false);
}

std::shared_ptr<Criterion> entropy_of(const char* over_time) {
  return loss_types().create({{"type", "CrossEntropy"}, {"over_time", over_time}});
}

// Leaves in `.grad()` the mean of so many estimates.
void average_estimates(NodePerturbation& rule, Module& net, const Batch& batch,
                       const Criterion& loss, int count) {
  net.zero_grad();
  for (int k = 0; k < count; ++k) {
    net.reset_state();
    rule.estimate(batch, loss);
  }
  for (const Tensor& parameter : net.parameters()) parameter.grad().div_(count);
}

void expect_gradients_of_bptt(Module& net, const Batch& batch, const Criterion& loss,
                              double relative_error) {
  const auto twin = std::dynamic_pointer_cast<Module>(net.clone());
  twin->zero_grad();
  twin->reset_state();
  BPTT bptt(*twin);
  bptt.backward(loss(twin->run(batch.input), batch.labels).gradient);
  for (const auto& item : twin->named_parameters()) {
    const Tensor truth = item.value().grad(), given = net.named_parameters()[item.key()].grad();
    const Tensor scale = truth.norm() + 1e-4;  // a norm cancels the bias before it
    EXPECT_LT(((given - truth).norm() / scale).item<double>(), relative_error) << item.key();
  }
}

// It rounds, and has no backward pass.
struct Rounding : Module {
  void process(Ports inputs, SignalPtr& output) override {
    output->assign((inputs[0]->tensor() * 4096).round() / 4096);
  }
};

TEST(NodePerturbation, LossesAloneGiveAutogradsGradientOnAverage) {
  torch::manual_seed(1);
  Sequential net(Conv2d(Conv2dOptions(1, 3, 2).init("kaiming_normal")), MaxPool2d(2), ReLU(),
                 Flatten(), Linear(12, 5), Tanh(), Linear(5, 3));
  const Batch batch{torch::randn({1, 6, 1, 5, 5}), torch::arange(6) % 3};
  NodePerturbation rule(net, unwhitened("losses").draws(4000).sigma(0.003));
  average_estimates(rule, *net, batch, *entropy_of("mean"), 20);

  auto w = autograd_leaves(*net);
  const Tensor maps = torch::conv2d(batch.input[0].to(at::kDouble), w["0.weight"], w["0.bias"]);
  const Tensor hidden =
      torch::linear(torch::max_pool2d(maps, 2).relu().flatten(1), w["4.weight"], w["4.bias"]);
  at::cross_entropy_loss(torch::linear(hidden.tanh(), w["6.weight"], w["6.bias"]), batch.labels)
      .backward();
  expect_same_gradients(*net, w, 0.08);
}

TEST(NodePerturbation, LossesAloneFindWhichStepsMatter) {
  torch::manual_seed(2);
  Sequential net(Linear(4, 3), LI(LIOptions().decay(0.8)), Linear(3, 3),
                 LI(LIOptions().decay(0.3)));
  NodePerturbation rule(net, unwhitened("losses").draws(4000));
  const auto loss = entropy_of("last");
  for (const Tensor& input : {torch::randn({4, 5, 4}), torch::randn({5, 4}).expand({4, 5, 4})}) {
    const Batch batch{input, torch::arange(5) % 3};
    average_estimates(rule, *net, batch, *loss, 200);
    expect_gradients_of_bptt(*net, batch, *loss, 0.06);
  }
}

// Where all above a layer is linear, the mean Jacobian is the true one.
TEST(NodePerturbation, MeasuredFeedbackBecomesTheTrueGradientOfSpikesUnderALinearReadout) {
  for (const char* hidden : {R"({"type": "LIF", "threshold": 0.4})", R"({"type": "ReLU"})",
                             R"({"type": "BidlLif", "norm": {"num_features": 4}})"}) {
    for (const bool still : {false, true}) {
      SCOPED_TRACE(concat(hidden, still));
      torch::manual_seed(3);
      const auto net = build(concat(R"({"type": "Sequential", "layers": [
          {"type": "Conv2d", "in_channels": 2, "out_channels": 4, "kernel_size": 2}, )",
                                    hidden, R"(, {"type": "Flatten"},
          {"type": "Linear", "in_features": 24, "out_features": 3}]})"));
      const Batch batch{torch::randn({still ? 1 : 5, 64, 2, 3, 4}).expand({5, -1, -1, -1, -1}),
                        torch::arange(64) % 3};
      const auto loss = entropy_of("mean");
      NodePerturbation rule(*net, unwhitened("outputs").feedback_rate(1));
      average_estimates(rule, *net, batch, *loss, 150);
      average_estimates(rule, *net, batch, *loss, 1);
      expect_gradients_of_bptt(*net, batch, *loss, 0.01);
    }
  }
}

TEST(NodePerturbation, TrainsWhatLiesBeforeAModuleWithNoBackwardPass) {
  for (const char* reads : {"outputs", "losses"}) {
    torch::manual_seed(4);
    Linear hidden(2, 12), fixed(LinearOptions(12, 2).init("kaiming_normal"));
    freeze(*fixed);
    Sequential net(hidden, Tanh(), std::make_shared<Rounding>(), fixed);
    const Tensor x = torch::randn({1, 128, 2});
    OneBatch data(x, (x[0].sum(1) > 0.5).to(at::kLong));
    const Tensor before = fixed->weight.clone();
    Trainer trainer(
        net.ptr(),
        {{std::make_shared<NodePerturbation>(net, NodePerturbationOptions().reads(reads))},
         entropy_of("mean"),
         std::make_shared<Adam>(net->parameters(), 0.03)},
        TrainerOptions().epochs(100));
    EXPECT_LT(trainer.evaluate(data).accuracy, 0.7);
    trainer.fit(data);
    EXPECT_GT(trainer.evaluate(data).accuracy, 0.95) << reads;
    EXPECT_TRUE(same(fixed->weight, before));
  }
}

TEST(NodePerturbation, NoErrorReachesALayerButThroughItsFeedback) {
  torch::manual_seed(5);
  Network net;
  net->add("input", Input(4));
  net->add("cells", LIF(LIFOptions(6).threshold(0.2)));
  net->add("readout", LI(2));
  net->connect("in", "input", "cells", Linear(4, 6));
  net->connect("again", "cells", "cells", Linear(6, 6));
  net->connect("out", "cells", "readout", Linear(6, 2));
  const Batch batch{torch::rand({40, 1, 4}), torch::tensor({1})};
  for (const double rate : {0.0, 0.5}) {
    NodePerturbation rule(net, unwhitened("outputs").feedback_rate(rate));
    average_estimates(rule, *net, batch, *entropy_of("last"), 1);
    for (const auto& item : net->named_parameters()) {
      EXPECT_EQ(item.value().grad().any().item<bool>(), rate > 0 || item.key().starts_with("out"))
          << item.key();
    }
  }
}

TEST(NodePerturbation, ALossOfTheLastStepTeachesFromEveryStep) {
  torch::manual_seed(6);
  Sequential net(Linear(4, 5), Tanh(), Linear(5, 3), MeanDecoder());
  const Batch batch{torch::randn({6, 64, 4}), torch::arange(64) % 3};
  const auto loss = entropy_of("last");
  NodePerturbation rule(net, unwhitened("outputs").feedback_rate(1));
  average_estimates(rule, *net, batch, *loss, 40);
  average_estimates(rule, *net, batch, *loss, 1);
  expect_gradients_of_bptt(*net, batch, *loss, 0.01);
}

TEST(NodePerturbation, FeedbackSettlesWithManyNeuronsForEachSample) {
  torch::manual_seed(7);
  Sequential net(Linear(3, 400), Tanh(), Linear(400, 2));
  const Batch batch{torch::randn({1, 8, 3}), torch::arange(8) % 2};
  const auto loss = entropy_of("mean");
  NodePerturbation rule(net, unwhitened("outputs").feedback_rate(1));
  average_estimates(rule, *net, batch, *loss, 500);
  average_estimates(rule, *net, batch, *loss, 1);
  expect_gradients_of_bptt(*net, batch, *loss, 0.05);
}

TEST(NodePerturbation, DecorrelationDividesByTheCovarianceOfEachGroupsPatches) {
  namespace F = torch::nn::functional;
  torch::manual_seed(8);
  Conv2d conv(Conv2dOptions(4, 2, 2).groups(2).stride(2).padding(1));
  Sequential net(conv, Flatten());
  const Batch batch{torch::rand({1, 30, 4, 3, 3}), torch::arange(30) % 8};
  const auto loss = entropy_of("mean");
  const auto gradient = [&](bool decorrelate, int count) {
    NodePerturbation rule(net, NodePerturbationOptions().decorrelate(decorrelate));
    average_estimates(rule, *net, batch, *loss, count);
    return torch::cat({conv->weight.grad().flatten(1), conv->bias.grad().unsqueeze(1)}, 1);
  };
  const Tensor plain = gradient(false, 1), whitened = gradient(true, 3);
  for (const int64_t group : {0, 1}) {
    const Tensor patches = F::unfold(batch.input[0].narrow(1, 2 * group, 2),
                                     F::UnfoldFuncOptions(2).stride(2).padding(1));
    const Tensor x = torch::cat({patches.transpose(0, 1).flatten(1), torch::ones({1, 120})});
    const Tensor c = x.mm(x.t());
    const Tensor expected =
        plain[group].matmul((c / c.diag().mean() + 0.03 * torch::eye(9)).inverse());
    EXPECT_TRUE(close(whitened[group], expected, 1e-5));
  }
}

TEST(NodePerturbation, LeavesTheNetworkAsOnePlainRunDoes) {
  for (const char* reads : {"outputs", "losses"}) {
    torch::manual_seed(9);
    Sequential net(PoissonEncoder(), Linear(5, 6), BatchNorm(6), LIF(), Dropout(), Linear(6, 2),
                   LI());
    const auto twin = std::dynamic_pointer_cast<Module>(net->clone());
    const Batch batch{torch::rand({4, 7, 5}), torch::arange(7) % 2};
    NodePerturbation rule(net, NodePerturbationOptions().reads(reads));
    EXPECT_TRUE(close(rule.estimate(batch, *entropy_of("mean")), twin->run(batch.input), 1e-6));
    const auto ours = state_entries(*net), theirs = state_entries(*twin);
    for (size_t k = 0; k < ours.size(); ++k)
      EXPECT_TRUE(close(ours[k].get(), theirs[k].get(), 1e-6)) << reads << ours[k].name;
  }
}

TEST(NodePerturbation, TheLossOfEachSampleIsThatOfABatchOfOne) {
  torch::manual_seed(10);
  const Tensor outputs = torch::randn({3, 4, 2}), labels = torch::tensor({0, 1, 1, 0});
  std::vector<Description> losses = {{{"type", "RateLoss"}, {"correct_rate", 0.7}}};
  for (const char* over_time : {"each", "max"}) {
    for (const char* type : {"MSE", "MAE", "BinaryCrossEntropy", "CrossEntropy"})
      losses.push_back({{"type", type}, {"over_time", over_time}});
    losses.back().update({{"class_weights", {1, 3}}, {"label_smoothing", 0.2}, {"scale", 2}});
  }
  for (const Description& description : losses) {
    const auto loss = loss_types().create(description);
    const Tensor each = sample_losses(*loss, outputs, labels);
    for (int64_t b = 0; b < 4; ++b) {
      const Tensor alone = (*loss)(outputs.narrow(1, b, 1), labels.narrow(0, b, 1)).value;
      EXPECT_TRUE(close(each[b], alone, 1e-5)) << description;
    }
  }
}

TEST(NodePerturbation, RefusesWhatItWouldGetWrong) {
  Sequential net(Linear(3, 4), LIF(4), Linear(4, 2), LI());
  const auto loss = entropy_of("mean");
  Batch batch{torch::rand({5, 2, 3}), torch::tensor({0, 1})};
  NodePerturbation rule(net, unwhitened("losses"));
  {
    const STDP other(net, STDPOptions().connection("0"));
    EXPECT_ERROR(rule.estimate(batch, *loss), Error, "has another rule");
  }
  batch.lengths = torch::tensor({5, 3});
  EXPECT_ERROR(rule.estimate(batch, *loss), Error, "samples of different lengths");
  net->reset_state();
  net->push_back(Linear(2, 2));
  EXPECT_ERROR(rule.estimate(batch, *loss), Error, "build the rule anew");
}

}  // namespace
}  // namespace snn::test
