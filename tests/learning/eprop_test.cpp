#include "oracle.h"
#include "snn/all.h"

namespace snn::test {
namespace {

constexpr int64_t kEpropSteps = 24;

// Three LIF neurons, and four whose threshold adapts.
std::shared_ptr<Module> recurrent_net() {
  torch::manual_seed(2);
  auto net = build(R"({"type": "Network", "output": "out", "modules": {
      "in": {"type": "Input", "shape": 5},
      "cells": {"type": "AdaptiveLIF", "shape": 7, "decay": 0.8, "threshold": 0.6, "reset": "subtract",
                "threshold_gain": [0, 0, 0, 0.3, 0.3, 0.3, 0.3], "surrogate": "triangular",
                "surrogate_width": 0.6, "surrogate_height": 0.5},
      "out": {"type": "LI", "shape": 3, "decay": 0.7, "gain": 0.3},
      "input": {"type": "Linear", "from": "in", "to": "cells", "init": {"type": "uniform", "low": -0.3, "high": 0.7}},
      "loop": {"type": "Lateral", "from": "cells", "to": "cells"},
      "readout": {"type": "Linear", "from": "cells", "to": "out"}}})");
  return net;
}

// Bellec et al.'s exact test: BPTT, with spikes detached in the recurrent input and in the reset.
// With `feedback`, errors return through that matrix. `spikes` gets the hidden ones.
Tensor cut_network(const Tensor& input, std::map<std::string, Tensor>& p, const Tensor& feedback,
                   Tensor& spikes) {
  const Tensor beta = torch::tensor({0.0, 0.0, 0.0, 0.3, 0.3, 0.3, 0.3}, at::kDouble);
  const Tensor loop = p["loop.weight"] * (1 - torch::eye(7));
  Tensor v = torch::zeros({input.size(1), 7}, at::kDouble), a = v, z = v,
         y = torch::zeros({}, at::kDouble);
  std::vector<Tensor> outputs, hidden;
  for (const Tensor& x : input.unbind()) {
    v = 0.8 * (v - 0.6 * z.detach()) + at::linear(x, p["input.weight"], p["input.bias"]) +
        at::linear(z.detach(), loop);
    a = 0.95 * a + z;
    const Tensor margin = v - 0.6 - beta * a;
    z = hidden.emplace_back(spike_with(margin, 0.5 * (1 - margin.abs() / 0.6).relu()));
    const Tensor back =
        at::linear(z - z.detach(), feedback.defined() ? feedback : p["readout.weight"].detach());
    y = outputs.emplace_back(
        0.7 * y + 0.3 * (at::linear(z.detach(), p["readout.weight"], p["readout.bias"]) + back));
  }
  spikes = at::stack(hidden);
  return at::stack(outputs);
}

TEST(EProp, PassesItsExactTestHoweverTheStepsAreDivided) {
  for (const std::string feedback : {"symmetric", "random"}) {
    for (const int64_t window : {1, 5, 24}) {
      for (const auto dtype : {at::kDouble, at::kFloat}) {
        SCOPED_TRACE(concat(feedback, window, dtype));
        const auto net = recurrent_net();
        net->to(dtype);
        EProp rule(*net, EPropOptions().feedback(feedback));
        Tensor matrix, spikes;
        for (const StateEntry& entry : rule.declared_state()) {
          if (entry.name == "cells.feedback") matrix = entry.get().to(at::kDouble);
        }
        ASSERT_EQ(matrix.defined(), feedback == "random");
        const Tensor input = random_spikes({kEpropSteps, 2, 5}).to(at::kDouble);
        const Tensor error = torch::randn({kEpropSteps, 2, 3}),
                     on_spikes = torch::randn({kEpropSteps, 2, 7});
        error.slice(0, 5, 15).zero_();  // steps without a target
        on_spikes.slice(0, 5, 15).zero_();
        auto leaves = autograd_leaves(*net);
        const Tensor expected = cut_network(input, leaves, matrix, spikes);
        ((expected * error).sum() + (spikes * on_spikes).sum()).backward();

        net->run(input);  // an earlier sample, which must leave nothing behind
        net->run(input);
        net->reset_state();
        for (int64_t t = 0; t < kEpropSteps; t += window) {
          const auto part = [&](const Tensor& all) { return all.slice(0, t, t + window); };
          ASSERT_TRUE(close(net->run(part(input)), part(expected).detach(), 1e-5));
          if (part(error).any().item<bool>())
            rule.backward(NamedOutputs{{"", part(error)}, {"cells", part(on_spikes)}});
        }
        expect_same_gradients(*net, leaves, dtype == at::kDouble ? 1e-12 : 1e-5);
      }
    }
  }
}

// Without paths through other neurons, nothing is cut.
TEST(EProp, IsBpttForOneHiddenLayerOfAnyModel) {
  for (const char* neuron :
       {R"("LIF", "refractory": 2)", R"("CubaLIF", "detach_reset": false)",
        R"("AdLIF", "shape": 6, "tau": 3, "tau_w": 9, "a": 1, "b": 2, "gain": 4)"}) {
    const auto net = build(concat(R"({"type": "Sequential", "layers": [
        {"type": "Linear", "in_features": 4, "out_features": 6, "delay": 1, "init": {"type": "uniform"}}, {"type": )",
                                  neuron, R"(},
        {"type": "Dropout", "p": 0.3}, {"type": "Identity"}, {"type": "Flatten"},
        {"type": "Linear", "in_features": 6, "out_features": 2}, {"type": "LI"}]})"));
    const auto twin = std::dynamic_pointer_cast<Module>(net->clone());
    const Tensor input = torch::rand({3, 4}), error = torch::randn({12, 3, 2});
    BPTT bptt(*twin);
    twin->run(input, 12);
    bptt.backward(error);
    EProp rule(*net);
    for (const Tensor& part : error.split(4)) {
      net->run(input, 4);
      rule.backward(part);
    }
    for (const auto& item : twin->named_parameters()) {
      EXPECT_TRUE(same_gradient(net->named_parameters()[item.key()].grad(), item.value(), 1e-5))
          << neuron << item.key();
    }
  }
}

TEST(EProp, ResumesExactlyInTheMiddleOfASample) {
  Model model{recurrent_net()};
  model.rules = {std::make_shared<EProp>(*model.network, EPropOptions().feedback("random"))};
  const Tensor input = random_spikes({kEpropSteps, 2, 5});
  model.network->run(input.slice(0, 0, 7));
  model.network->run(input.slice(0, 7, 20));
  const TempDir folder;
  model.checkpoint().save(folder / "half.pt");
  Model resumed = load_checkpoint(folder / "half.pt");
  for (Model* one : {&model, &resumed}) {
    dynamic_cast<EProp&>(*one->rules[0]).backward(one->network->run(input.slice(0, 20)));
  }
  for (const auto& item : model.network->named_parameters()) {
    EXPECT_TRUE(
        same_gradient(resumed.network->named_parameters()[item.key()].grad(), item.value(), 0));
  }
}

TEST(EProp, RefusesWhatItDoesNotFit) {
  const auto on = [](auto... members) { const EProp rule(Sequential(std::move(members)...)); };
  const auto cells = [] { return LIF(2); };
  EXPECT_ERROR(on(Linear(2, 2), cells()), Error, "add an LI");
  EXPECT_ERROR(on(Linear(2, 2), StochasticLIF(), Linear(2, 2), LI()), Error, "no backward pass");
  EXPECT_ERROR(on(Linear(2, 2), BatchNorm(2), cells(), Linear(2, 2), LI()), Error,
               "nothing between");
  EXPECT_ERROR(on(BatchNorm(2), Linear(2, 2), LI()), Error, "freeze this");
  EXPECT_ERROR(on(Conv2d(1, 1, 1), LIF(), Flatten(), Linear(2, 2), LI()), Error,
               "dense connections");
  EXPECT_ERROR(on(Linear(2, 2), cells(), Linear(2, 2), cells(), Linear(2, 2), LI()), Error,
               "feedback to random");
  EXPECT_ERROR(on(Linear(2, 2), cells(), Tanh(), Linear(2, 2), LI()), Error,
               "(Tanh): symmetric feedback cannot pass");
  EXPECT_ERROR(on(Linear(2, 2), cells(), Dropout(DropoutOptions().per("step")), Linear(2, 2), LI()),
               Error, "per to be sample");

  const auto net = recurrent_net();
  EProp rule(*net);
  EXPECT_ERROR(EProp{*net}, Error, "already");
  EXPECT_ERROR(rule.backward(torch::ones({1, 3})), Error, "no call to learn from");
  net->forward(torch::ones({1, 5}));
  net->forward(torch::ones({1, 5}));
  EXPECT_ERROR(rule.backward(torch::ones({2, 1, 3})), ShapeError, "last call alone");
}

}  // namespace
}  // namespace snn::test
