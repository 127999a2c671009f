// The bridge to autograd, and a neuron of one's own, against networks written wholly in autograd.
#include <torch/csrc/autograd/autograd.h>
#include <torch/nn/modules/linear.h>

#include "../apps/examples/own_module/inhibited.h"
#include "oracle.h"
#include "snn/all.h"

namespace snn::test {
namespace {

using Parameters = std::map<std::string, Tensor>;

Tensor affine(const Tensor& x, Parameters& p, const std::string& name) {
  return at::linear(x, p[name + ".weight"], p[name + ".bias"]);
}

Tensor lif_step(Tensor& v, const Tensor& input, const Tensor& decay) {
  v = v.defined() ? decay * v + input : input;
  const Tensor s = spike(v - 0.3);
  v = v * (1 - s.detach());
  return s;
}

// A gate before the neurons, and their own spikes fed back through a torch layer.
struct Gated : torch::nn::Module {
  Tensor forward(const Tensor& x, const Tensor& last) {
    return cells->forward(link->forward(x * gate->forward(x).sigmoid()) +
                          back->forward(last.roll(1, 1)));
  }

  torch::nn::Linear gate = register_module("gate", torch::nn::Linear(4, 4));
  torch::nn::Linear back = register_module("back", torch::nn::Linear(5, 5));
  Linear link = register_module("link", Linear(LinearOptions(4, 5).delay(1)));
  LIF cells = register_module("cells", LIF(LIFOptions().threshold(0.3).learn({"decay"})));
};

TEST(Autograd, FollowsAnyOperationBetweenSteps) {
  for (const auto dtype : {at::kDouble, at::kFloat}) {
    torch::manual_seed(0);
    Gated net;
    net.to(dtype);
    Parameters p = autograd_leaves(net);
    const Tensor x = torch::randn({8, 3, 4}, dtype).requires_grad_(),
                 twin = x.detach().to(at::kDouble, false, true).requires_grad_();
    Tensor v, s = torch::zeros({3, 5}, at::kDouble), sent = at::zeros_like(twin[0]);
    for (const Tensor& step : twin.unbind()) {
      const Tensor arrived = std::exchange(sent, step * affine(step, p, "gate").sigmoid());
      s = lif_step(v, affine(arrived, p, "link") + affine(s.roll(1, 1), p, "back"),
                   p["cells.learned_decay"]);
    }
    ((s - 0.4).square().sum() + p["link.weight"].square().sum()).backward();

    const Autograd bridge(net);
    Tensor spikes = torch::zeros({3, 5}, dtype);
    for (const Tensor& step : x.unbind()) spikes = net.forward(step, spikes);
    ((spikes - 0.4).square().sum() + net.link->weight.square().sum()).backward();
    const double tolerance = dtype == at::kDouble ? 1e-9 : 1e-4;
    expect_same_gradients(net, p, tolerance);
    EXPECT_TRUE(same_gradient(x.grad(), twin, tolerance));
  }
}

// A torch module with a spiking one inside.
struct Doubled : torch::nn::Module {
  Tensor forward(const Tensor& x) { return 2 * cells->forward(mix->forward(x)); }

  torch::nn::Linear mix = register_module("mix", torch::nn::Linear(5, 5));
  LIF cells = register_module("cells", LIF(LIFOptions().threshold(0.3)));
};

TEST(Autograd, TakesTorchMembersAndSeveralSamplesInOneLoss) {
  torch::manual_seed(0);
  Sequential net(Linear(4, 5), LIF(LIFOptions().threshold(0.3)), std::make_shared<Doubled>(),
                 Linear(5, 2));
  net->to(at::kDouble);
  Parameters p = autograd_leaves(*net);
  const Tensor x = torch::randn({3, 4}, at::kDouble).requires_grad_(),
               twin = x.detach().clone().requires_grad_();
  const Tensor decay = torch::tensor(0.9, at::kDouble);
  Tensor expected = torch::zeros({}, at::kDouble), loss = expected;
  for (const double gain : {1, 2, 3}) {
    Tensor v, u, y;
    for (int t = 0; t < 6; ++t) {
      y = affine(
          2 * lif_step(u, affine(lif_step(v, affine(gain * twin, p, "0"), decay), p, "2.mix"),
                       decay),
          p, "3");
    }
    expected = expected + y.square().sum();
  }
  expected.backward();

  const Autograd bridge(net);
  loss = loss + net->run(x, 6)[-1].square().sum();
  net->reset_state();
  net->run((2 * x).expand({2, 3, 4}));
  loss = loss + net->run((2 * x).repeat({4, 1, 1}))[-1].square().sum();
  net->reset_state();
  for (int t = 0; t < 5; ++t) net->forward(3 * x);
  loss = loss + net->forward(3 * x).square().sum();
  net->forward(x);  // on which the loss does not depend
  loss.backward();
  expect_same_gradients(*net, p, 1e-12);
  EXPECT_TRUE(same_gradient(x.grad(), twin, 1e-12));
}

TEST(Autograd, ChangesNothingOnceItIsGoneAndFreesWhatItHeld) {
  Sequential net(Linear(4, 5), LIF(), Linear(5, 2));
  const Tensor x = torch::rand({6, 2, 4});
  BPTT bptt(net);
  {
    const Autograd bridge(net);
    EXPECT_ERROR(Autograd{net}, Error, "already");
    net->run(x).sum().backward();
    const torch::NoGradGuard off;
    EXPECT_FALSE(net->run(x).requires_grad());
  }
  const Tensor bridged = net->parameters()[0].grad().clone();
  net->zero_grad();
  net->reset_state();
  const Tensor y = net->run(x);
  EXPECT_FALSE(y.requires_grad() || net->parameters()[0].requires_grad());
  bptt.backward(torch::ones_like(y));
  EXPECT_TRUE(same(net->parameters()[0].grad(), bridged));

  std::weak_ptr<torch::nn::Module> gone;
  {
    LIF cells;
    gone = cells.ptr();
    const Autograd bridge(cells);
    cells->step({{"input", cells->forward(x[0].clone().requires_grad_()) * 2}, {"input", x[1]}});
  }
  EXPECT_TRUE(gone.expired());
}

TEST(Autograd, HandsParameterGradientsToAutograd) {
  torch::manual_seed(0);
  Sequential net(Linear(4, 5), LIF(), Linear(5, 2));
  const Tensor x = torch::rand({6, 2, 4}), weight = net->parameters()[0];
  const Autograd bridge(net);
  const Tensor asked = torch::autograd::grad({net->run(x).sum()}, {weight})[0];
  EXPECT_FALSE(weight.grad().defined());
  net->reset_state();
  net->parameters()[1].set_requires_grad(false);
  net->run(x).sum().backward();
  EXPECT_TRUE(same(weight.grad(), asked));
  EXPECT_FALSE(net->parameters()[1].grad().defined());
}

TEST(Autograd, LetsALocalRuleChangeWeightsBetweenCalls) {
  Layer net(Linear(LinearOptions(2, 1).weight(2.0)), LIF());
  MSTDPET rule(net, MSTDPETOptions().a_minus(0).normalize(1).w_max(0.4));
  const Autograd bridge(net);
  net->run(torch::ones({3, 1, 2}));
  rule.reward(1);
  net->reset_state();
  EXPECT_TRUE(close(net->parameters()[0], torch::full({1, 2}, 0.4), 1e-6));
}

// The reset subtracts threshold / decay, which bends sharply there.
TEST(Autograd, AgreesOnTheGradientOfADecayNearZero) {
  torch::manual_seed(0);
  const Tensor x = 2 * torch::rand({12, 3, 4}, at::kDouble);
  LIF cells(LIFOptions().decay(0x1p-12).reset("subtract_next").learn({"decay"}));
  cells->to(at::kDouble);
  const Autograd bridge(cells);
  cells->run(x).sum().backward();

  const Tensor decay = torch::full({1}, 0x1p-12, x.options()).requires_grad_();
  Tensor v = torch::zeros_like(x[0]), s = v, total = v;
  for (const Tensor& input : x.unbind()) {
    v = decay * v + input - s.detach();
    s = spike(v - 1);
    total = total + s;
  }
  total.sum().backward();
  EXPECT_TRUE(close(cells->parameters()[0].grad(), decay.grad(), 1e-5));
}

TEST(Autograd, RefusesWhatItWouldGetWrong) {
  Sequential net(Linear(4, 5), LIF(), Linear(5, 2));
  const Tensor x = torch::rand({6, 2, 4});
  const Warnings warnings;
  const Autograd bridge(net);
  const Tensor y = net->run(x);
  net->get<LIF>("1")->voltage();
  EXPECT_THAT(warnings.text(), testing::HasSubstr("no gradient passes back through the state"));
  y[0].sum().backward();
  EXPECT_ERROR(y[1].sum().backward(), Error, "call it once");
  EXPECT_ERROR(net->run(x).sum().backward({}, true, true), Error, "second derivative");
  const Tensor later = net->run(x);
  net->parameters()[2].detach().mul_(2);
  EXPECT_ERROR(later.sum().backward(), Error, "changed between");
}

TEST(Autograd, IsTheCureThatBpttNames) {
  Gated net;
  BPTT bptt(net);
  const Tensor output = net.cells->forward(net.link->forward(torch::ones({1, 4})).tanh());
  EXPECT_ERROR(bptt.backward(torch::ones({1, 1, 5})), Error, "snn::Autograd");
}

TEST(InputGradient, NeedsTheInputItself) {
  Linear link(3, 2);
  BPTT bptt(link);
  const Tensor all = torch::rand({4, 2, 5}), x = all.slice(2, 1, 4);
  bptt.track(x);
  link->reset_state();
  bptt.backward(torch::ones_like(link->run(x[1], 3)));
  Tensor expected = torch::zeros({4, 2, 3});
  expected[1] = 3 * link->weight.sum(0);
  EXPECT_TRUE(close(x.grad(), expected, 1e-6));

  bptt.track(x);
  link->run(x);
  link->run(2 * x);
  EXPECT_ERROR(bptt.backward(torch::ones({8, 2, 2})), Error, "a tracked input passes through");
  bptt.track(x);
  EXPECT_ERROR(bptt.backward(link->run(torch::ones({1, 2, 3}))), Error,
               "went into no recorded call");
}

TEST(CustomNeuron, TrainsInALayerUnderMonitorsAndRules) {
  torch::manual_seed(0);
  Layer layer(Linear(LinearOptions(4, 5).init("uniform")), Inhibited(5));
  StateMonitor monitor;
  Sequential net(layer, monitor);
  net->to(at::kDouble);
  Parameters p = autograd_leaves(*net);
  const Tensor x = torch::rand({9, 2, 4}, at::kDouble), weights = torch::randn({9, 2, 5});
  Tensor v = torch::zeros({2, 5}, at::kDouble), s = v;
  std::vector<Tensor> spikes, voltages;
  for (const Tensor& step : x.unbind()) {
    v = 0.9 * v + affine(step, p, "0.connection") - p["0.neuron.strength"] * s.mean(1, true);
    s = spikes.emplace_back(spike(v - 1, 1));
    v = voltages.emplace_back(v - s.detach());
  }
  (at::stack(spikes) * weights).sum().backward();
  {
    BPTT bptt(net);
    EXPECT_TRUE(same(net->run(x), at::stack(spikes).detach()));
    bptt.backward(weights);
  }
  expect_same_gradients(*net, p, 1e-12);
  EXPECT_TRUE(close(monitor->values(), at::stack(voltages).detach(), 1e-12));

  const auto copy = std::dynamic_pointer_cast<Module>(layer->clone());
  EXPECT_TRUE(same(copy->run(x), layer->run(x)));
  const Tensor before = layer->connection()->weight.clone();
  const STDP rule(layer);
  layer->run(x);
  EXPECT_FALSE(before.equal(layer->connection()->weight));
}

}  // namespace
}  // namespace snn::test
