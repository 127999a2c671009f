#include "snn/learning/zeroth_order.h"

#include <torch/nn/modules/batchnorm.h>
#include <torch/nn/modules/container/sequential.h>
#include <torch/nn/modules/dropout.h>
#include <torch/nn/modules/linear.h>

#include "snn/modules/conv.h"
#include "support.h"

namespace snn {
namespace {

class ZerothOrder : public testing::Test {
 protected:
  ZerothOrder() {
    torch::manual_seed(1);
    net = torch::nn::Sequential(torch::nn::Linear(3, 2), torch::nn::Linear(2, 1));
    x = torch::randn({8, 3});
  }

  Tensor loss() { return (net->forward(x) - 1).square().mean(); }
  ZOSGD::Objective objective() {
    return [this] { return loss().item<double>(); };
  }

  Tensor flat(bool gradients = false) const {
    std::vector<Tensor> parts;
    for (const Tensor& p : net->parameters()) parts.push_back((gradients ? p.grad() : p).flatten());
    return torch::cat(parts).detach();
  }

  torch::nn::Sequential net;
  Tensor x;
};

TEST_F(ZerothOrder, TheMeanEstimateConvergesToTheGradient) {
  loss().backward();
  const Tensor truth = flat(true);
  for (const char* distribution : {"sign", "gaussian"}) {
    for (const int64_t directions : {50, 3200}) {
      net->zero_grad();
      ZOSGD(net, ZOSGDOptions().distribution(distribution).directions(directions))
          .estimate(objective());
      // The expected relative error is sqrt((parameters -+ 1) / directions).
      const double error = ((flat(true) - truth).norm() / truth.norm()).item<double>();
      EXPECT_LT(error, 2 * std::sqrt(12.0 / directions)) << distribution;
    }
  }
}

TEST_F(ZerothOrder, TheInPlaceStepEqualsTheOneThroughGradients) {
  net[0]->parameters()[0].set_data(torch::randn({3, 2}).t());
  const auto start = std::dynamic_pointer_cast<torch::nn::SequentialImpl>(net->clone());
  std::vector<Tensor> results;
  for (const bool in_place : {true, false}) {
    if (!in_place) net = start;
    torch::manual_seed(2);
    ZOSGD zo(net, ZOSGDOptions().directions(3));
    SGD sgd(net->parameters(), SGDOptions(0.05).weight_decay(0.1));
    if (in_place) {
      zo.step(objective(), sgd);
      EXPECT_FALSE(net->parameters()[0].grad().defined());
    } else {
      zo.estimate(objective());
      sgd.step();
    }
    results.push_back(flat());
  }
  EXPECT_TRUE(results[0].allclose(results[1], 1e-4, 1e-6));
}

TEST_F(ZerothOrder, LearnsFromALossWithoutAGradient) {
  x = torch::randn({200, 3});
  const Tensor labels = x.sum(1, true) > 0;
  const auto mistakes = [&] {
    return ((net->forward(x) > 0) != labels).to(torch::kFloat).mean().item<double>();
  };
  ZOSGD zo(net, ZOSGDOptions().epsilon(0.1));
  Adam adam(net->parameters(), 0.02);
  ASSERT_GT(mistakes(), 0.3);
  for (int step = 0; step < 600; ++step) zo.step(mistakes, adam);
  EXPECT_LT(mistakes(), 0.08);
}

TEST_F(ZerothOrder, EvaluationsShareTheirNoiseAndLeaveNormsAlone) {
  const torch::nn::BatchNorm1d norm(1);
  net->push_back(norm);
  net->push_back(torch::nn::Dropout(0.5));
  std::vector<Tensor> dropped;
  const auto record = [&] {
    dropped.push_back(net->forward(torch::randn({64, 3})) == 0);
    return 0.0;
  };
  ZOSGD zo(net);
  zo.estimate(record);
  zo.estimate(record);
  EXPECT_TRUE(dropped[0].equal(dropped[1]));
  EXPECT_FALSE(dropped[1].equal(dropped[2]));
  EXPECT_EQ(norm->running_mean.item<double>(), 0);
  EXPECT_EQ(norm->num_batches_tracked.item<int64_t>(), 0);
}

TEST_F(ZerothOrder, ACopyRestoresEveryBitEvenAfterAnError) {
  const Tensor before = flat();
  ZOSGD zo(net, ZOSGDOptions().distribution("gaussian").epsilon(0.3).keep_copy(true));
  for (int step = 0; step < 20; ++step) zo.estimate(objective());
  EXPECT_THROW(zo.estimate([]() -> double { throw RunError("failed"); }), RunError);
  EXPECT_TRUE(flat().equal(before));
}

TEST_F(ZerothOrder, OnlyTheChosenParametersMoveAndANaNMovesNone) {
  const Tensor before = flat();
  ZOSGD zo(net, ZOSGDOptions().parameters({"1"}));
  SGD sgd(net->parameters(), 0.1);
  EXPECT_TRUE(std::isnan(zo.step([] { return std::nan(""); }, sgd)));
  EXPECT_TRUE(flat().allclose(before));
  zo.step(objective(), sgd);
  EXPECT_TRUE(flat().slice(0, 0, 8).equal(before.slice(0, 0, 8)));
  EXPECT_FALSE(flat().allclose(before));
  EXPECT_ERROR(ZOSGD(net, ZOSGDOptions().parameters({"1.wieght"})), OptionError, "'1.weight'");
}

TEST(DiracInit, StartsAConvolutionAsTheIdentity) {
  Conv2d conv(Conv2dOptions(3, 3, 3).padding(1).bias(false).init("dirac"));
  const Tensor image = torch::rand({2, 3, 4, 5});
  EXPECT_TRUE(conv->forward(image).equal(image));
}

}  // namespace
}  // namespace snn
