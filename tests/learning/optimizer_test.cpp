#include "snn/learning/optimizer.h"

#include <torch/nn/utils/clip_grad.h>
#include <torch/optim/adam.h>
#include <torch/optim/adamw.h>
#include <torch/optim/sgd.h>

#include "snn/learning/loss.h"
#include "snn/learning/schedule.h"
#include "support.h"

namespace snn {
namespace {

/// Our parameter is transposed in memory and its gradient is not, which a fused step must survive.
template <class Reference, class ReferenceOptions>
void expect_steps_like(const char* description, const ReferenceOptions& options) {
  SCOPED_TRACE(description);
  const Tensor ours = torch::randn({5, 37}, torch::kDouble).t();
  const Tensor theirs = ours.contiguous();
  const Tensor idle = torch::ones(3);
  const auto optimizer = optimizer_types().create(Description::parse(description), {ours, idle});
  Reference reference({theirs}, options);
  for (int step = 0; step < 5; ++step) {
    theirs.mutable_grad() = torch::randn_like(theirs);
    ours.mutable_grad() = theirs.grad().clone();
    optimizer->step();
    reference.step();
  }
  EXPECT_TRUE(ours.allclose(theirs, 1e-10, 1e-12));
  EXPECT_TRUE(idle.equal(torch::ones(3)));
}

TEST(Optimizer, StepsLikeTorch) {
  namespace optim = torch::optim;
  expect_steps_like<optim::SGD>(R"({"type": "SGD", "lr": 0.1})", optim::SGDOptions(0.1));
  expect_steps_like<optim::SGD>(
      R"({"type": "SGD", "lr": 0.1, "momentum": 0.9, "dampening": 0.2, "weight_decay": 0.1})",
      optim::SGDOptions(0.1).momentum(0.9).dampening(0.2).weight_decay(0.1));
  expect_steps_like<optim::SGD>(R"({"type": "SGD", "momentum": 0.5, "nesterov": true})",
                                optim::SGDOptions(1e-3).momentum(0.5).nesterov(true));
  expect_steps_like<optim::Adam>(R"({"type": "Adam", "weight_decay": 0.1})",
                                 optim::AdamOptions().weight_decay(0.1));
  expect_steps_like<optim::Adam>(R"({"type": "Adam", "amsgrad": true, "betas": [0.5, 0.6]})",
                                 optim::AdamOptions().amsgrad(true).betas({0.5, 0.6}));
  expect_steps_like<optim::AdamW>(R"({"type": "AdamW", "lr": 0.1})", optim::AdamWOptions(0.1));
}

TEST(Optimizer, ClipsLikeTorch) {
  const std::vector ours = {torch::zeros(7), torch::zeros({2, 3}), torch::zeros(1)};
  const std::vector theirs = {torch::zeros(7), torch::zeros({2, 3})};
  for (size_t i = 0; i < theirs.size(); ++i) {
    theirs[i].mutable_grad() = torch::randn_like(theirs[i]) + 1;
    ours[i].mutable_grad() = theirs[i].grad().clone();
  }
  EXPECT_NEAR(clip_grad_norm(ours, 0.5).item<double>(),
              torch::nn::utils::clip_grad_norm_(theirs, 0.5), 1e-5);
  EXPECT_TRUE(ours[1].grad().allclose(theirs[1].grad()));
  clip_grad_value(ours, 0.01);
  EXPECT_TRUE(ours[0].grad().allclose(theirs[0].grad().clamp(-0.01, 0.01)));
}

TEST(Schedule, FollowsItsClosedForm) {
  const auto expect_rates = [](const char* description, const std::vector<double>& rates) {
    SGD sgd({}, 1.0);
    const auto schedule = schedule_types().create(Description::parse(description), sgd);
    for (const double rate : rates) {
      EXPECT_NEAR(sgd.lr(), rate, 1e-12) << description;
      schedule->step();
    }
  };
  expect_rates(R"({"type": "StepLR", "step_size": 2})", {1, 1, 0.1, 0.1, 0.01});
  expect_rates(R"({"type": "MultiStepLR", "milestones": [1, 3]})", {1, 0.1, 0.1, 0.01, 0.01});
  expect_rates(R"({"type": "ExponentialLR", "gamma": 0.5})", {1, 0.5, 0.25});
  expect_rates(R"({"type": "CosineAnnealingLR", "t_max": 3, "eta_min": 0.2})", {1, 0.8, 0.4, 0.2});
}

void expect_autograd(const Loss& ours, const Tensor& loss, const Tensor& outputs) {
  outputs.mutable_grad().reset();
  loss.backward();
  EXPECT_TRUE(ours.value.allclose(loss));
  EXPECT_TRUE(ours.gradient.allclose(outputs.grad()));
}

TEST(Loss, GradientsMatchAutograd) {
  const Tensor x = torch::randn({4, 3, 5}, torch::kDouble).requires_grad_();
  const Tensor labels = torch::tensor({4, 0, 2});
  const std::map<std::string, Tensor> logits = {{"mean", x.mean(0)},
                                                {"sum", x.sum(0)},
                                                {"last", x[3]},
                                                {"max", x.amax(0)},
                                                {"each", x.flatten(0, 1)}};
  for (const auto& [mode, z] : logits) {
    SCOPED_TRACE(mode);
    const auto options = CrossEntropyOptions().over_time(mode).scale(2).label_smoothing(0.1);
    expect_autograd(cross_entropy(x.detach(), labels, options),
                    at::cross_entropy_loss(2 * z, labels.repeat(z.size(0) / 3), {},
                                           at::Reduction::Mean, -100, 0.1),
                    x);
  }
  const Tensor rates = at::one_hot(labels, 5).to(torch::kDouble) * 0.6 + 0.2;
  expect_autograd(
      rate_loss(x.detach(), labels, RateLossOptions().correct_rate(0.8).incorrect_rate(0.2)),
      at::mse_loss(x.mean(0), rates), x);
  expect_autograd(rate_loss(x.detach(), rates), at::mse_loss(x.mean(0), rates), x);
}

TEST(Loss, NamesBadInput) {
  EXPECT_ERROR(cross_entropy(torch::zeros({2, 1, 3}), torch::full({1}, 3)), ShapeError, "label 3");
  EXPECT_ERROR(cross_entropy(torch::zeros({1, 3}), torch::full({1}, 0)), ShapeError, "[steps,");
}

}  // namespace
}  // namespace snn
