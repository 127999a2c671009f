// Every hand-derived gradient, against autograd on the equations written out again here.
#include "snn/learning/bptt.h"

#include <ATen/Parallel.h>

#include <numbers>

#include "networks.h"
#include "snn/learning/loss.h"
#include "snn/learning/optimizer.h"
#include "snn/modules/conv.h"
#include "snn/modules/decoders.h"
#include "snn/modules/elementwise.h"
#include "snn/modules/layer.h"
#include "snn/modules/linear.h"
#include "snn/modules/neurons.h"
#include "snn/modules/sparse.h"
#include "threads.h"

namespace snn::test {
namespace {

using Leaves = std::map<std::string, Tensor>;
using Oracle = std::function<Tensor(Leaves&, const Tensor& frame, int64_t t)>;

// A step forward; backward, the derivative of the surrogate's integral.
Tensor spike(const Tensor& x, const std::string& surrogate = "arctan") {
  const double pi = std::numbers::pi;
  const Tensor smooth = surrogate == "arctan"         ? (pi * x).atan() / pi
                        : surrogate == "fast_sigmoid" ? x / (1 + 25 * x.abs())
                        : surrogate == "box"          ? x.clamp(-0.5, 0.5)
                                             : (x * std::sqrt(2)).erf() * std::sqrt(pi / 8);
  return (x > 0).to(x.scalar_type()) + (smooth - smooth.detach());
}

// The float64 tensor path against autograd; then each SIMD target against the tensor path.
void expect_gradients(const std::string& json, const Tensor& input, const Oracle& oracle) {
  SCOPED_TRACE(json);
  const auto net = build(json);
  for (const Tensor& parameter : net->parameters()) parameter.mul_(parameter.dim() > 1 ? 3 : 1);
  const auto wide = std::dynamic_pointer_cast<Module>(net->clone());
  wide->to(torch::kFloat64);

  Leaves leaves;
  for (const auto& item : wide->named_parameters())
    leaves[item.key()] = item.value().clone().requires_grad_();
  for (const auto& item : wide->named_buffers()) leaves[item.key()] = item.value().clone();
  std::vector<Tensor> steps;
  for (int64_t t = 0; t < input.size(0); ++t)
    steps.push_back(oracle(leaves, input[t].to(at::kDouble), t));
  const Tensor expected = torch::stack(steps), weights = torch::randn_like(expected);
  (expected * weights).sum().backward();

  const auto check = [&](Module& module, double tolerance) {
    BPTT bptt(module);
    const int64_t half = input.size(0) / 2;
    const Tensor first = module.run(input.slice(0, 0, half));
    const Tensor output = torch::cat({first, module.run(input.slice(0, half))});
    EXPECT_FALSE(first.requires_grad());
    EXPECT_TRUE(close(output, expected.detach(), tolerance));
    bptt.backward(weights);
    for (const auto& item : module.named_parameters()) {
      const Tensor truth = leaves[item.key()].grad();
      const auto scale = truth.abs().max().item<double>();
      if (item.value().dim() > 1) {
        EXPECT_GT(scale, 1e-6) << item.key();
      }
      EXPECT_TRUE(close(item.value().grad(), truth, tolerance * std::max(scale, 1.0)))
          << item.key();
      EXPECT_FALSE(item.value().grad().requires_grad() || item.value().grad_fn());
    }
  };
  check(*wide, 1e-10);
  on_every_target([&] {
    for (const bool exact : {false, true}) {
      const auto copy = std::dynamic_pointer_cast<Module>(net->clone());
      set_exact(*copy, exact);
      check(*copy, 2e-4);
    }
  });
}

Tensor affine(Leaves& p, const std::string& name, const Tensor& x) {
  return torch::linear(x, p[name + ".weight"], p[name + ".bias"]);
}

// Linear, the given neuron, Linear.
void expect_neuron(const std::string& neuron,
                   const std::function<Tensor(const Tensor&, int64_t)>& step) {
  torch::manual_seed(1);
  expect_gradients(R"({"type": "Sequential", "layers": [
      {"type": "Linear", "in_features": 21, "out_features": 75}, )" +
                       neuron + R"(,
      {"type": "Linear", "in_features": 75, "out_features": 3}]})",
                   random_spikes({9, 3, 21}), [&](Leaves& p, const Tensor& x, int64_t t) {
                     return affine(p, "2", step(affine(p, "0", x), t));
                   });
}

Tensor zero() { return torch::zeros({}, at::kDouble); }

TEST(BPTT, LIFWithEverySurrogateAndReset) {
  for (const std::string surrogate : {"arctan", "fast_sigmoid", "box", "gaussian"}) {
    for (const std::string reset : {"value", "subtract"}) {
      for (const bool detach : {true, false}) {
        const Description lif = {
            {"type", "LIF"},  {"decay", 0.8},           {"v_rest", -0.1},
            {"v_reset", 0.2}, {"threshold", 0.7},       {"gain", 1.5},
            {"reset", reset}, {"surrogate", surrogate}, {"detach_reset", detach}};
        Tensor v = zero() - 0.1;
        expect_neuron(lif.dump(), [&](const Tensor& current, int64_t) {
          v = -0.1 + 0.8 * (v + 0.1) + 1.5 * current;
          const Tensor s = spike(v - 0.7, surrogate), r = detach ? s.detach() : s;
          v = reset == "value" ? v * (1 - r) + 0.2 * r : v - 0.7 * r;
          return s;
        });
      }
    }
  }
}

TEST(BPTT, RefractoryIFWithPerNeuronThresholds) {
  const Tensor threshold = torch::linspace(0.3, 1.2, 75, at::kDouble);
  Tensor v = zero(), wait = zero();
  const Description neuron = {
      {"type", "IF"}, {"refractory", 2}, {"threshold", encode(Values(threshold))}};
  expect_neuron(neuron.dump(), [&](const Tensor& current, int64_t) {
    const Tensor awake = wait == 0;
    v = v + awake * current;
    const Tensor s = spike(v - threshold) * awake;
    v = v * (1 - s.detach());
    wait = (wait - 1).clamp_min(0) + 2 * s.detach();
    return s;
  });
}

TEST(BPTT, CubaLIF) {
  Tensor v = zero(), i = zero();
  expect_neuron(
      R"({"type": "CubaLIF", "tau": 4, "synapse_tau": 2, "form": "exponential", "gain": 5})",
      [&](const Tensor& current, int64_t) {
        i = i + (current - i) / 2;
        v = v + (5 * i - v) / 4;
        const Tensor s = spike(v - 1);
        v = v * (1 - s.detach());
        return s;
      });
}

TEST(BPTT, AdaptiveLIF) {
  Tensor v = zero(), theta = zero() + 1;
  expect_neuron(
      R"({"type": "AdaptiveLIF", "threshold_tau": 5, "threshold_gain": 0.4, "detach_reset": false})",
      [&](const Tensor& current, int64_t) {
        v = 0.9 * v + current;
        const Tensor s = spike(v - theta);
        v = v * (1 - s);
        theta = 1 + std::exp(-0.2) * (theta - 1) + 0.4 * s;
        return s;
      });
}

TEST(BPTT, BidlLifInEveryOutputMode) {
  for (const std::string output : {"spikes", "membrane", "margin", "after_reset", "voltage"}) {
    Tensor v = zero();
    expect_neuron(R"({"type": "BidlLif", "alpha": 0.25, "beta": 0.125, "v_0": -0.25, "output": ")" +
                      output + "\"}",
                  [&](const Tensor& current, int64_t) {
                    const Tensor u = v + current, s = spike(u - 0.5, "box"),
                                 h = -0.25 * s + (1 - s) * u;
                    v = 0.25 * h + 0.125;
                    return Leaves{{"spikes", s},
                                  {"membrane", u},
                                  {"margin", u - 0.5},
                                  {"after_reset", h},
                                  {"voltage", v}}[output];
                  });
  }
}

TEST(BPTT, ReadoutsAndActivations) {
  Tensor v = zero(), sum = zero(), count = zero(), score = zero();
  expect_neuron(R"({"type": "LI", "decay": 0.7})",
                [&](const Tensor& x, int64_t) { return v = 0.7 * v + x; });
  expect_neuron(R"({"type": "CountDecoder"})",
                [&](const Tensor& x, int64_t) { return count = count + x; });
  expect_neuron(R"({"type": "MeanDecoder"})",
                [&](const Tensor& x, int64_t t) { return (sum = sum + x) / (t + 1); });
  expect_neuron(R"({"type": "FirstSpikeDecoder"})", [&](const Tensor& x, int64_t t) {
    return score = score + (score <= 0) * x / (t + 1);
  });
  expect_neuron(R"({"type": "ReLU"})", [](const Tensor& x, int64_t) { return x.relu(); });
  expect_neuron(R"({"type": "Sigmoid"})", [](const Tensor& x, int64_t) { return x.sigmoid(); });
  expect_neuron(R"({"type": "Tanh"})", [](const Tensor& x, int64_t) { return x.tanh(); });
  expect_neuron(R"({"type": "DirectEncoder", "gain": 2})",
                [](const Tensor& x, int64_t) { return 2 * x; });
}

TEST(BPTT, RecurrenceDelaysMasksAndTwoPorts) {
  torch::manual_seed(2);
  const Description net = {
      {"type", "Network"},
      {"output", "out"},
      {"modules",
       {{"in", {{"type", "Input"}, {"shape", 11}}},
        {"cells", {{"type", "CubaLIF"}, {"shape", 19}, {"inhibitory_decay", 0.5}}},
        {"out", {{"type", "LI"}, {"shape", 3}}},
        {"feed",
         {{"type", "Linear"},
          {"from", "in"},
          {"to", "cells"},
          {"delay", 2},
          {"mask", encode(Values(random_spikes({19, 11}, 0.7)))}}},
        {"loop", {{"type", "Lateral"}, {"from", "cells"}, {"to", "cells"}}},
        {"slow",
         {{"type", "Linear"},
          {"from", "cells"},
          {"to", "cells"},
          {"port", "inhibitory"},
          {"delay", 1},
          {"max_delay", 3},
          {"bias", false}}},
        {"read",
         {{"type", "Sparse"},
          {"from", "cells"},
          {"to", "out"},
          {"probability", 0.6},
          {"max_delay", 2}}}}}};
  std::map<int64_t, Tensor> frames, fired;
  const auto past = [](auto& history, int64_t t, int64_t width) {
    return t < 0 ? torch::zeros({2, width}, at::kDouble) : history[t];
  };
  Tensor v = zero(), excitation = zero(), inhibition = zero(), out = zero();
  expect_gradients(
      net.dump(), random_spikes({12, 2, 11}), [&](Leaves& p, const Tensor& x, int64_t t) {
        frames[t] = x;
        excitation = 0.8 * excitation + p["feed.bias"] +
                     torch::linear(past(frames, t - 2, 11), p["feed.weight"] * p["feed.mask"]) +
                     torch::linear(past(fired, t - 1, 19), p["loop.weight"] * (1 - torch::eye(19)));
        inhibition = 0.5 * inhibition;
        for (int64_t d = 1; d <= 3; ++d) {
          inhibition = inhibition + torch::linear(past(fired, t - d, 19),
                                                  p["slow.weight"] * (p["slow.delay"] == d));
        }
        v = 0.9 * v + excitation + inhibition;
        fired[t] = spike(v - 1);
        v = v * (1 - fired[t].detach());
        out = 0.9 * out;
        const Tensor sources = at::repeat_interleave(p["read.offsets"].diff());
        for (int64_t d = 0; d <= 2; ++d) {
          const Tensor dense = torch::zeros({3, 19}, at::kDouble)
                                   .index_put({p["read.targets"].to(at::kLong), sources},
                                              p["read.weight"] * (p["read.delay"] == d));
          out = out + torch::linear(past(fired, t - d, 19), dense);
        }
        return out;
      });
}

TEST(BPTT, ConvolutionsPoolingAndNorms) {
  const std::vector<std::pair<std::string, std::function<Tensor(const Tensor&)>>> pools = {
      {R"("MaxPool2d", "kernel_size": 2)", [](auto& x) { return at::max_pool2d(x, 2); }},
      {R"("MaxPool2d", "kernel_size": 3, "stride": 2, "padding": 1)",
       [](auto& x) { return at::max_pool2d(x, 3, 2, 1); }},
      {R"("AvgPool2d", "kernel_size": 3, "stride": 1, "padding": 1)",
       [](auto& x) { return at::avg_pool2d(x, 3, 1, 1); }},
      {R"("SumPool2d", "kernel_size": 2)", [](auto& x) { return 4 * at::avg_pool2d(x, 2); }},
      {R"("AdaptiveMaxPool2d", "output_size": [3, 2])",
       [](auto& x) {
         return std::get<0>(at::adaptive_max_pool2d(x, {3, 2}));
       }},
      {R"("AdaptiveAvgPool2d", "output_size": 3)", [](auto& x) {
         return at::adaptive_avg_pool2d(x, {3, 3});
       }}};
  for (size_t k = 0; k < pools.size(); ++k) {
    torch::manual_seed(3);
    const int64_t groups = k % 2 ? 2 : 1, dilation = k % 3 ? 1 : 2, stride = k < 3 ? 1 : 2;
    Tensor v = zero();
    const auto norm = [](Leaves& p, const std::string& name, const Tensor& x) {
      return at::batch_norm(x, p[name + ".weight"], p[name + ".bias"], {}, {}, true, 0, 1e-5,
                            false);
    };
    const bool membrane = k % 2 == 0;
    expect_gradients(
        concat(R"({"type": "Sequential", "layers": [
          {"type": "Conv2d", "in_channels": 2, "out_channels": 6, "kernel_size": [3, 2], "padding": 1},
          {"type": "BatchNorm", "num_features": 6},
          {"type": "LIF")",
               membrane ? R"(, "norm": {"num_features": 6})" : "", R"(},
          {"type": "Conv2d", "in_channels": 6, "out_channels": 22, "kernel_size": 3, "padding": [2, 1],
           "groups": )",
               groups, R"(, "dilation": )", dilation, R"(, "stride": )", stride, R"(},
          {"type": )",
               pools[k].first, R"(}, {"type": "Flatten"}]})"),
        torch::randn({4, 3, 2, 9, 7}) * random_spikes({4, 3, 2, 9, 7}),
        [&](Leaves& p, const Tensor& x, int64_t) {
          v = 0.9 * v +
              norm(p, "1", at::conv2d(x, p["0.weight"], p["0.bias"], 1, at::IntArrayRef{1, 1}));
          if (membrane) v = norm(p, "2.norm", v);
          const Tensor s = spike(v - 1);
          v = v * (1 - s.detach());
          return pools[k]
              .second(at::conv2d(s, p["3.weight"], p["3.bias"], stride, {2, 1}, dilation, groups))
              .flatten(1);
        });
  }
}

TEST(BPTT, LargeBatchesTakeThePackedKernels) {
  torch::manual_seed(4);
  expect_gradients(R"({"type": "Linear", "in_features": 131, "out_features": 203})",
                   random_spikes({20, 37, 131}, 0.1), [](Leaves& p, const Tensor& x, int64_t) {
                     return torch::linear(x, p["weight"], p["bias"]);
                   });
}

Sequential two_layers() {
  return Sequential(Layer(Linear(12, 20), LIF(LIFOptions(20).threshold(0.3))),
                    Layer(Linear(20, 4), LI(4)));
}

TEST(BPTT, AStaticInputEqualsItsRepetition) {
  const auto net = two_layers();
  const Sequential copy = std::dynamic_pointer_cast<SequentialImpl>(net->clone());
  BPTT first(net), second(copy);
  const Tensor x = torch::rand({3, 12}), gradient = torch::randn({6, 3, 4});
  EXPECT_TRUE(close(net.ptr()->run(x, 6), copy.ptr()->run(x.repeat({6, 1, 1})), 1e-6));
  first.backward(gradient);
  second.backward(gradient);
  for (size_t k = 0; k < 4; ++k) {
    EXPECT_TRUE(close(net->parameters()[k].grad(), copy->parameters()[k].grad(), 1e-4));
  }
}

TEST(BPTT, TruncationCutsTheGradientButNotTheState) {
  Sequential net(Linear(LinearOptions(1, 1).weight(1.0).bias(false)), LI(LIOptions(1).decay(0.5)));
  BPTT bptt(net);
  net->run(torch::ones({2, 1, 1}));
  bptt.backward(torch::ones({2, 1, 1}));
  EXPECT_EQ(net->parameters()[0].grad().item<float>(), 1 + 1.5);
  EXPECT_EQ(net->run(torch::ones({1, 1, 1})).item<float>(), 1.75);
  bptt.backward(torch::ones({1, 1, 1}));
  EXPECT_EQ(net->parameters()[0].grad().item<float>(), 1 + 1.5 + 1);
}

TEST(BPTT, DropoutPassesGradientsThroughItsMask) {
  Sequential net(Linear(LinearOptions(1, 4000).weight(1.0).bias(false)), Dropout(0.25));
  BPTT bptt(net);
  const Tensor output = net->run(torch::ones({3, 1, 1}));
  EXPECT_TRUE(same(output[0], output[2]));
  EXPECT_NEAR(output.eq(0).to(at::kFloat).mean().item<float>(), 0.25, 0.03);
  bptt.backward(torch::ones_like(output));
  EXPECT_TRUE(close(net->parameters()[0].grad().view(-1), output.sum(0).view(-1), 1e-6));
  net->eval();
  EXPECT_TRUE(net->run(torch::ones({1, 1, 1})).eq(1).all().item<bool>());
}

TEST(BPTT, DropoutPerStepDrawsAnewHoweverTheStepsAreDivided) {
  for (const bool spikes : {false, true}) {
    Sequential net(Linear(LinearOptions(1, 4000).weight(2.0).bias(false)));
    if (spikes) net->push_back(IF());
    net->push_back(Dropout(DropoutOptions(0.25).per("step")));
    const auto twin = std::dynamic_pointer_cast<Module>(net->clone());
    const Tensor one = torch::ones({2, 1});
    BPTT bptt(net);
    const Tensor output = net->run(one, 3), dropped = output.eq(0).to(at::kFloat);
    EXPECT_NEAR(dropped.mean().item<float>(), 0.25, 0.02);
    EXPECT_NEAR((dropped[0] * dropped[2]).mean().item<float>(), 0.25 * 0.25, 0.02);
    for (const Tensor& step : output.unbind()) EXPECT_TRUE(same(twin->forward(one), step));
    if (spikes) continue;
    bptt.backward(torch::ones_like(output));
    EXPECT_TRUE(close(net->parameters()[0].grad().view(-1), output.sum({0, 1}) / 2, 1e-6));
  }
}

struct ByHand : torch::nn::Module {
  Linear first = register_module("first", Linear(12, 20));
  LIF hidden = register_module("hidden", LIF(LIFOptions(20).threshold(0.3)));
  Linear second = register_module("second", Linear(20, 4));
  LI readout = register_module("readout", LI(4));
  bool opaque = false;

  Tensor forward(const Tensor& x) {
    const Tensor spikes = hidden(first(x));
    return readout(second(opaque ? spikes * 2 : spikes.view({-1, 4, 5}).flatten(1)));
  }
};

TEST(BPTT, AModuleComposedByHandTrainsLikeASequential) {
  auto chain = two_layers();
  ByHand composed;
  for (size_t k = 0; k < 4; ++k) composed.parameters()[k].copy_(chain->parameters()[k]);
  const Tensor before = chain->parameters()[0].clone(), labels = torch::arange(4);
  BPTT first(chain), second(composed);
  Adam adam(chain->parameters(), 1e-2), other(composed.parameters(), 1e-2);
  for (int batch = 0; batch < 5; ++batch) {
    const Tensor x = random_spikes({7, 4, 12});
    chain->reset_state();
    reset_state(composed);
    adam.zero_grad();
    other.zero_grad();
    first.backward(cross_entropy(chain->run(x), labels).gradient);
    std::vector<Tensor> steps;
    for (const Tensor& frame : x.unbind()) steps.push_back(composed.forward(frame));
    second.backward(cross_entropy(torch::stack(steps), labels).gradient);
    adam.step();
    other.step();
  }
  EXPECT_FALSE(close(chain->parameters()[0], before, 1e-2));
  for (size_t k = 0; k < 4; ++k)
    EXPECT_TRUE(close(composed.parameters()[k], chain->parameters()[k], 1e-4));
}

TEST(BPTT, SaysWhatItCannotGoBackThrough) {
  ByHand composed;
  composed.opaque = true;
  BPTT bptt(composed);
  EXPECT_ERROR(bptt.backward(torch::ones({1, 2, 4})), Error, "nothing to go back through");
  composed.forward(torch::ones({2, 12}));
  EXPECT_ERROR(bptt.backward(torch::ones({2, 2, 4})), ShapeError, "[1, 2, 4]");
  EXPECT_ERROR(bptt.backward(torch::ones({1, 2, 4})), Error, "passes through a tensor operation");

  const auto net = build(R"({"type": "Layer", "neuron": {"type": "StochasticLIF"},
                             "connection": {"type": "Linear", "in_features": 2, "out_features": 2}})");
  const BPTT other(*net);
  EXPECT_ERROR(net->forward(torch::ones({1, 2})), Error, "has no backward pass");
}

TEST(BPTT, FrozenLayersGetNoGradientButPassItOn) {
  auto net = two_layers();
  freeze(*net->get<Layer>("1"));
  net->train();
  EXPECT_FALSE(net->get<Layer>("1")->is_training());
  BPTT bptt(net);
  bptt.backward(torch::ones_like(net->run(random_spikes({5, 2, 12}))));
  EXPECT_GT(net->parameters()[0].grad().abs().sum().item<float>(), 0);
  EXPECT_FALSE(net->parameters()[2].grad().defined());
}

TEST(BPTT, ExactGradientsAreTheSameOnAnyThreadCount) {
  const auto net = build(R"({"type": "Sequential", "exact": true, "layers": [
      {"type": "Conv2d", "in_channels": 2, "out_channels": 9, "kernel_size": 3}, {"type": "LIF", "threshold": 0.3},
      {"type": "Conv2d", "in_channels": 9, "out_channels": 5, "kernel_size": 3}, {"type": "Flatten"},
      {"type": "Linear", "in_features": 320, "out_features": 203}, {"type": "LIF", "threshold": 0.3},
      {"type": "Linear", "in_features": 203, "out_features": 10}]})");
  const Tensor x = random_spikes({20, 31, 2, 12, 12}), gradient = torch::randn({20, 31, 10});
  std::vector<Tensor> results;
  BPTT bptt(*net);
  for (const int threads : {1, 2, 3}) {
    const OnThreads team(threads);
    net->reset_state();
    net->zero_grad();
    std::vector<Tensor> parts = {net->run(x).reshape(-1)};
    bptt.backward(gradient);
    for (const Tensor& parameter : net->parameters()) parts.push_back(parameter.grad().reshape(-1));
    results.push_back(torch::cat(parts));
  }
  EXPECT_TRUE(same(results[1], results[0]));
  EXPECT_TRUE(same(results[2], results[0]));
}

}  // namespace
}  // namespace snn::test
