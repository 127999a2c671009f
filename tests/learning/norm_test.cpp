// Batch norm in training, against LibTorch's under autograd.
#include "snn/modules/norm.h"

#include "networks.h"
#include "snn/io/checkpoint.h"
#include "snn/learning/bptt.h"
#include "snn/modules/neurons.h"

namespace snn::test {
namespace {

// The first norm gives the second an input that needs a gradient.
TEST(Norm, OverTimeIsOneBatchNormOfAllSteps) {
  for (const Shape& shape : {Shape(3), Shape{3, 2, 4}}) {
    for (const int64_t batch : {1, 4}) {
      BatchNorm first(3), second(BatchNormOptions(3).over_time(true));
      Sequential net(first, second);
      net->to(torch::kFloat64);
      first->eval();
      BPTT bptt(net);
      const Tensor x = torch::randn(shape.after({5, batch}), torch::kFloat64) * 1e-2;
      const Tensor seed = torch::randn_like(x), y = net->run(x);
      bptt.backward(seed);

      std::vector<Tensor> p;
      for (const Tensor& given : net->parameters()) p.push_back(given.clone().requires_grad_());
      const Tensor mean = torch::zeros(3, torch::kFloat64), variance = mean + 1;
      const Tensor hidden = at::batch_norm(x.flatten(0, 1), p[0], p[1], mean.clone(),
                                           variance.clone(), false, 0, 1e-5, false);
      const Tensor expected =
          at::batch_norm(hidden, p[2], p[3], mean, variance, true, 0.1, 1e-5, false).view_as(x);
      (expected * seed).sum().backward();
      EXPECT_TRUE(close(y, expected, 1e-10));
      for (size_t i = 0; i < p.size(); ++i) {
        EXPECT_TRUE(close(net->parameters()[i].grad(), p[i].grad(), 1e-9)) << i;
      }
      EXPECT_TRUE(close(second->running_mean, mean, 1e-12));
      EXPECT_TRUE(close(second->running_var, variance, 1e-12));
    }
  }
}

TEST(Norm, OverTimeTakesStepsOnlyInEvalModeAndNoMembrane) {
  BatchNorm norm(BatchNormOptions(3).over_time(true));
  const Tensor x = torch::randn({2, 4, 3});
  EXPECT_ERROR((norm->forward(x[0]), norm->forward(x[1])), Error, "whole sequence");
  norm->reset_state();
  norm->eval();
  const Tensor whole = norm->run(x);
  EXPECT_TRUE(same(norm->forward(x[1]), whole[1]));
  EXPECT_ERROR(LIF(LIFOptions(3).norm(norm->options))->run(x), Error, "cannot act on a membrane");
}

TEST(Norm, WarnsWhereStepsHaveVeryDifferentStatistics) {
  torch::manual_seed(0);
  const auto warning = [](const Tensor& x, bool over_time) {
    const Warnings warnings;
    BatchNorm(BatchNormOptions(8).over_time(over_time))->run(x);
    return warnings.text();
  };
  const Tensor steady = torch::randn({20, 16, 8}), time = torch::arange(20).view({20, 1, 1});
  EXPECT_THAT(warning(steady * (time < 8), false), testing::HasSubstr("option over_time"));
  EXPECT_THAT(warning(steady + time, false), testing::HasSubstr("option over_time"));
  EXPECT_EQ(warning(steady * (time < 8), true), "");
  EXPECT_EQ(warning(steady * (time > 0), false), "");
  EXPECT_EQ(warning(steady.slice(1, 0, 2), false), "");
}

// A weight that was changed in between may also be refused.
TEST(Norm, ABackwardStepUsesWhatItsForwardStepDid) {
  const Tensor x = torch::randn({2, 4, 3}), seed = torch::randn({2, 4, 3});
  const auto gradients = [&](const std::function<void(BatchNorm&)>& meddle) {
    BatchNorm first(3), second(3);
    Sequential net(first, second);
    first->eval();
    BPTT bptt(net);
    net->run(x * 1e-2);
    meddle(second);
    bptt.backward(seed);
    return torch::cat({first->weight.grad(), second->weight.grad()});
  };
  const Tensor expected = gradients([](BatchNorm&) {});
  EXPECT_TRUE(same(gradients([](BatchNorm& norm) { freeze(*norm); }), expected));
  try {
    EXPECT_TRUE(same(gradients([](BatchNorm& norm) { norm->weight.mul_(3); }), expected));
  } catch (const Error& error) {
    EXPECT_THAT(error.what(), testing::HasSubstr("changed"));
  }
}

TEST(Norm, KeepsItsStatisticsInFloat32) {
  const TempDir dir;
  for (const auto dtype : {torch::kFloat16, torch::kBFloat16}) {
    for (const bool adapting : {false, true}) {
      const Tensor x = (1000 + 400 * torch::randn({300, 8, 3})).to(dtype);
      BatchNorm narrow(BatchNormOptions(3).momentum(0.01)), wide(narrow->options);
      narrow->to(dtype);
      set_exact(*wide);  // which takes the same operators
      narrow->set_adapting(adapting);
      wide->set_adapting(adapting);
      EXPECT_TRUE(same(narrow->run(x), wide->run(x).to(dtype)));
      narrow->to(torch::kCPU);
      save_checkpoint(dir / "a.pt", narrow);
      const std::vector<std::shared_ptr<torch::nn::Module>> copies = {
          narrow.ptr(), narrow->clone(), load_checkpoint(dir / "a.pt").network};
      for (const auto& copy : copies) {
        EXPECT_TRUE(same(copy->named_buffers()["running_mean"], wide->running_mean));
        EXPECT_TRUE(same(copy->named_buffers()["running_var"], wide->running_var));
      }
    }
  }
}

}  // namespace
}  // namespace snn::test
