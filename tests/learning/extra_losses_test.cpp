#include "one_batch.h"
#include "oracle.h"
#include "snn/all.h"

namespace snn::test {
namespace {

TEST(ExtraLosses, AddUpAsInAutogradWithoutThePadding) {
  torch::manual_seed(0);
  Sequential net(Linear(4, 3), LIF(LIFOptions().threshold(0.3)), Linear(3, 3));
  net->to(at::kDouble);
  auto p = autograd_leaves(*net);
  const Tensor x = torch::randn({7, 2, 4}, at::kDouble), labels = torch::tensor({2, 0}),
               lengths = torch::tensor({7, 4});
  const Tensor real = (torch::arange(7).unsqueeze(1) < lengths).unsqueeze(2);
  const Tensor current = at::linear(x, p["0.weight"], p["0.bias"]);
  Tensor v = at::zeros_like(current[0]);
  std::vector<Tensor> steps;
  for (const Tensor& step : current.unbind()) {
    v = 0.9 * v + step;
    v = v * (1 - steps.emplace_back(spike(v - 0.3)).detach());
  }
  const Tensor spikes = at::stack(steps);
  const auto entropy = [&](const Tensor& y) {
    return at::cross_entropy_loss((y * real).sum(0) / lengths.unsqueeze(1), labels);
  };
  const Tensor expected = entropy(at::linear(spikes, p["2.weight"], p["2.bias"])) +
                          0.5 * entropy(spikes) +
                          3 * ((spikes * real).sum({0, 1}) / 11 - 0.1).square().mean();
  expected.backward();

  const auto loss = loss_types().create({{"type", "CrossEntropy"}});
  Recipe recipe{{std::make_shared<BPTT>(net)}, loss, std::make_shared<SGD>(net->parameters(), 0)};
  recipe.extra_losses = {{"1", loss, 0.5},
                         {"1", loss_types().create({{"type", "RatePenalty"}, {"target", 0.1}}), 3}};
  Trainer trainer(net.ptr(), recipe);
  OneBatch data({x, labels, lengths});
  trainer.fit(data);
  expect_same_gradients(*net, p, 1e-10);
  EXPECT_NEAR(trainer.history()[0]["train"]["loss"].get<double>(), expected.item<double>(), 1e-6);
  recipe.extra_losses[0].output = "7";
  EXPECT_ERROR(Trainer(net.ptr(), recipe), Error, "no member '7'");
}

TEST(ExtraLosses, APenaltyCanSpareQuietNeurons) {
  const Tensor spikes = torch::tensor({1.0, 0.0, 1.0, 0.0, 1.0, 0.0, 0.0, 1.0}).view({2, 2, 2});
  const Loss loss = rate_penalty(spikes, RatePenaltyOptions().target(0.5).only_above(true));
  EXPECT_EQ(loss.value.item<double>(), 0.25 * 0.25 / 2);
  EXPECT_TRUE(same(loss.gradient, torch::tensor({0.0625, 0.0}).expand({2, 2, 2})));
}

}  // namespace
}  // namespace snn::test
