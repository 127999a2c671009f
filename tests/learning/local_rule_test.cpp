// Local rules against golden traces, closed forms, and their equations written out again.
#include "networks.h"
#include "snn/learning/reward.h"
#include "snn/learning/stdp.h"
#include "snn/modules/bidl.h"
#include "snn/modules/linear.h"
#include "snn/modules/neurons.h"
#include "snn/modules/sparse.h"

namespace snn::test {
namespace {

// Input -> Linear -> neuron, as PySNN's cases have it.
void expect_pysnn(const std::string& file, const std::string& model,
                  const std::function<std::shared_ptr<LocalRule>(const Synapses&,
                                                                 const Description&)>& make_rule) {
  for (const auto& example : golden(file)) {
    const auto &params = example["params"], &expected = example["expected"];
    for (const auto dtype : {torch::kFloat32, torch::kFloat64}) {
      SCOPED_TRACE(concat(example["name"], dtype));
      const auto neuron = [](const std::string& type, const Description& options) {
        return Neuron(std::dynamic_pointer_cast<NeuronImpl>(
            module_types().create(pysnn_neuron(type, options))));
      };
      const Neuron pre = neuron("Input", params["input"]), post = neuron(model, params["neuron"]);
      const int64_t delay = params["delay_steps"];
      Linear link(LinearOptions(4, 3).bias(false).weight(tensor_of(example["weights"]["weight"])));
      // Upstream's delayed case pairs delayed spikes with the sender's undelayed trace, which our
      // delays never do. A delay ahead of the plastic connection, whose source is named as the
      // undelayed sender, reproduces it.
      Sequential net(pre);
      if (delay > 0)
        net->push_back(OneToOne(OneToOneOptions(4).weight(1.0).delay(static_cast<double>(delay))));
      net->push_back(link);
      net->push_back(post);
      const auto rule = make_rule(Synapses(link, post, pre), params["rule"]);
      net->to(dtype);
      const Tensor input = tensor_of(example["inputs"]["spikes"]);
      for (int64_t t = 0; t < input.size(0); ++t) {
        const auto at = [&](const char* key) { return tensor_of(expected[key])[t]; };
        ASSERT_TRUE(same(net(input[t]), at("post_spikes"))) << t;
        if (auto* modulated = dynamic_cast<MSTDPET*>(rule.get())) {
          ASSERT_TRUE(close(modulated->eligibility, at("eligibility"), 1e-5)) << t;
          modulated->reward(tensor_of(example["inputs"]["reward"])[t].item<double>());
        }
        ASSERT_TRUE(close(rule->pre_trace()->value, at("pre_trace"), 1e-5)) << t;
        ASSERT_TRUE(close(rule->post_trace()->value, at("post_trace"), 1e-5)) << t;
        ASSERT_TRUE(close(post->voltage(), at("v"), 1e-5)) << t;
        ASSERT_TRUE(close(link->weight, at("weight"), 1e-5)) << t;
      }
    }
  }
}

TEST(LocalRule, GoldenPairSTDP) {
  expect_pysnn("pysnn_online_stdp", "LIF", [](const Synapses& where, const Description& p) {
    const double lr = p["lr"];
    return std::make_shared<STDP>(where, STDPOptions()
                                             .a_plus(lr * p["a_plus"].get<double>())
                                             .a_minus(-lr * p["a_min"].get<double>()));
  });
}

TEST(LocalRule, GoldenMSTDPET) {
  expect_pysnn("pysnn_mstdpet", "LIF", [](const Synapses& where, const Description& p) {
    return std::make_shared<MSTDPET>(where, MSTDPETOptions()
                                                .lr(p["lr"])
                                                .a_plus(p["a_pre"])
                                                .a_minus(p["a_post"])
                                                .decay(p["e_trace_decay"].get<double>()));
  });
}

TEST(LocalRule, GoldenFedeSTDP) {
  expect_pysnn("pysnn_fede_stdp", "Fede", [](const Synapses& where, const Description& p) {
    return std::make_shared<FedeSTDP>(
        where, FedeSTDPOptions().gated(false).lr(p["lr"]).w_init(p["w_init"]).a(p["a"]));
  });
}

// A connection composed by hand with neurons that fire when told to.
struct Clamped {
  ConnectionLayer link;
  Input post;
  std::shared_ptr<Rule> rule = nullptr;

  void run(const Tensor& pre, const Tensor& fired) {
    for (int64_t t = 0; t < pre.size(0); ++t) {
      link->forward(pre[t]);
      post->forward(fired[t]);
    }
  }
  template <class RuleType>
  RuleType& attach(const typename RuleType::Options& options) {
    rule = std::make_shared<RuleType>(Synapses(link, post), options);
    return static_cast<RuleType&>(*rule);
  }
};

Clamped clamped(const std::string& connection) {
  return {std::dynamic_pointer_cast<ConnectionLayerImpl>(build(connection)), Input()};
}

RSTDPOptions published_rstdp() {
  return RSTDPOptions().neurons_per_class(2).homeostasis(HomeostasisOptions());
}

TEST(LocalRule, GoldenRSTDP) {
  for (const auto& example : golden("bidl_rstdp")) {
    if (example.contains("weights")) continue;
    for (const auto dtype : {torch::kFloat32, torch::kFloat64}) {
      auto pair = clamped(R"({"type": "Linear", "in_features": 5, "out_features": 6})");
      const auto trace =
          TraceOptions(20).nearest(!example["params"]["traces_additive"].get<bool>());
      auto& rule = pair.attach<RSTDP>(published_rstdp().pre_trace(trace).post_trace(trace));
      pair.link->to(dtype);
      pair.post->to(dtype);
      rule.set_target(tensor_of(example["inputs"]["label"]).argmax(1));
      auto expected = example["expected"];
      expected.update(example.value("ideal", Description::object()));
      const Tensor pre = tensor_of(example["inputs"]["pre_spikes"]),
                   fired = tensor_of(example["inputs"]["post_spikes"]);
      for (int64_t t = 0; t < pre.size(0); ++t) {
        pair.link->weight.zero_();
        pair.run(pre.narrow(0, t, 1), fired.narrow(0, t, 1));
        ASSERT_TRUE(close(rule.last_reward()[0], tensor_of(expected["reward"])[t], 1e-6));
        ASSERT_TRUE(close(rule.pre_trace()->value, tensor_of(expected["pre_trace"])[t], 1e-5));
        ASSERT_TRUE(close(rule.post_trace()->value, tensor_of(expected["post_trace"])[t], 1e-5));
        ASSERT_TRUE(close(pair.link->weight.t(), tensor_of(expected["delta_w"])[t], 1e-7));
      }
    }
  }
}

TEST(LocalRule, GoldenAdaptiveFcLif) {
  const auto example = golden("bidl_rstdp").back();
  const auto &inputs = example["inputs"], &expected = example["expected"];
  AdaptiveFcLif head(AdaptiveFcLifOptions(5, 6));
  load_golden(*head, example["weights"]);
  RSTDP rule(head, published_rstdp());
  for (int64_t sample = 0; sample < 3; ++sample) {
    head->reset_state();
    rule.set_target(tensor_of(inputs["label"])[sample].argmax(1));
    rule.set_learning(tensor_of(inputs["finetune"])[sample].item<bool>());
    for (int64_t t = 0; t < 12; ++t) {
      ASSERT_TRUE(same(head(tensor_of(inputs["pre_spikes"])[sample][t]),
                       tensor_of(expected["spikes"])[sample][t]));
      ASSERT_TRUE(close(head->neuron()->voltage(), tensor_of(expected["v"])[sample][t], 1e-5));
      ASSERT_TRUE(close(head->connection()->weight.t(), tensor_of(expected["w"])[sample][t], 1e-6));
    }
  }
}

// The change of one synapse, which starts at 0.5, for spikes at given steps.
template <class RuleType>
double change_for(const typename RuleType::Options& options, const std::vector<int64_t>& pre,
                  const std::vector<int64_t>& post, int delay = 0) {
  auto pair = clamped(
      concat(R"({"type": "OneToOne", "features": 1, "weight": 0.5, "delay": )", delay, "}"));
  pair.attach<RuleType>(options);
  const auto train = [](const std::vector<int64_t>& steps) {
    return torch::zeros({30, 1, 1}).index_fill_(0, torch::tensor(steps), 1);
  };
  pair.run(train(pre), train(post));
  return pair.link->weight.item<double>() - 0.5;
}

TEST(LocalRule, PairSTDPFollowsItsWindow) {
  const auto pair = STDPOptions().a_plus(0.1).a_minus(0.2);
  const auto window = [](double steps) { return std::exp(-steps / 20); };
  EXPECT_NEAR(change_for<STDP>(pair, {3}, {10}), 0.1 * window(7), 1e-6);
  EXPECT_NEAR(change_for<STDP>(pair, {10}, {3}), -0.2 * window(7), 1e-6);
  EXPECT_NEAR(change_for<STDP>(pair, {3, 5}, {10}), 0.1 * (window(7) + window(5)), 1e-6);
  EXPECT_NEAR(change_for<STDP>(pair, {3}, {10}, 4), 0.1 * window(3), 1e-6);
  EXPECT_NEAR(change_for<STDP>(pair, {3}, {10}, 9), -0.2 * window(2), 1e-6);
  EXPECT_NEAR(
      change_for<STDP>(STDPOptions(pair).pre_trace(TraceOptions(20).nearest(true)), {3, 5}, {10}),
      0.1 * window(5), 1e-6);
  EXPECT_NEAR(change_for<STDP>(STDPOptions(pair).mu(2).w_min(0).w_max(0.8), {3}, {10}),
              0.1 * window(7) * 0.09, 1e-6);
  EXPECT_NEAR(change_for<STDP>(STDPOptions(pair).w_min(0.45), {10}, {3}), -0.05, 1e-6);
}

TEST(LocalRule, TripletsWindowsHebbAndReward) {
  const auto triplet = TripletSTDPOptions().a2_plus(0.01).a3_plus(0.1).a2_minus(0.02).a3_minus(0.3);
  EXPECT_NEAR(
      change_for<TripletSTDP>(triplet, {5}, {2, 9}),
      -0.02 * std::exp(-3 / 33.7) + std::exp(-4 / 16.8) * (0.01 + 0.1 * std::exp(-7 / 125.0)),
      1e-6);
  EXPECT_NEAR(
      change_for<TripletSTDP>(triplet, {2, 9}, {5}),
      0.01 * std::exp(-3 / 16.8) - std::exp(-4 / 33.7) * (0.02 + 0.3 * std::exp(-7 / 101.0)), 1e-6);

  const auto ramp =
      WindowSTDPOptions().sample_window([](double ms) { return 0.001 + 0.01 * ms; }, 6);
  EXPECT_NEAR(change_for<WindowSTDP>(ramp, {1, 6, 8, 10, 13}, {10}),
              4 * 0.001 + 0.01 * (4 + 2 + 0 - 3), 1e-6);
  EXPECT_NEAR(change_for<WindowSTDP>(WindowSTDPOptions(ramp).nearest(true), {6, 8, 13, 20}, {10}),
              2 * 0.001 + 0.01 * (2 - 3), 1e-6);

  EXPECT_NEAR(change_for<Hebb>(HebbOptions().lr(0.1), {3, 4, 7}, {4, 7, 8}), 0.2, 1e-6);
  EXPECT_NEAR(change_for<Hebb>(HebbOptions().lr(0).pre_post(0.1).post_pre(0.2), {3, 9}, {4}),
              0.1 * std::exp(-1 / 20.0) + 0.2 * std::exp(-5 / 20.0), 1e-6);
  EXPECT_NEAR(change_for<MSTDP>(MSTDPOptions().lr(0.1).reward(-2), {3}, {10}),
              -0.2 * std::exp(-7 / 20.0), 1e-6);
}

TEST(LocalRule, GatedFedeSettlesWhereItsEquationSays) {
  auto pair = clamped(R"({"type": "Linear", "in_features": 2, "out_features": 2, "weight": 0.1})");
  pair.attach<FedeSTDP>(FedeSTDPOptions().lr(0.05).a(0.3).pre_trace(TraceOptions().decay(0)));
  pair.run(torch::tensor({2.F, 0.5F}).repeat({300, 1, 1}),
           torch::tensor({1.F, 0.F}).repeat({300, 1, 1}));
  const Tensor h = torch::tensor({1.0, 0.25});
  EXPECT_TRUE(close(pair.link->weight[0],
                    0.5 + 0.5 * ((h.exp() - 0.3) / ((1 - h).exp() - 0.3)).log(), 1e-4));
  EXPECT_TRUE(same(pair.link->weight[1], torch::full({2}, 0.1F)));
}

TEST(LocalRule, EventsAndTensorOperationsAgree) {
  for_each_local_rule([](const auto& make, const Shape& shape) {
    for (const int64_t batch : {1, 3}) {
      const auto [events, first] = make();
      const auto [tensors, second] = make();
      const Tensor before = events->parameters()[0].clone(),
                   input = random_spikes(shape.after({12, batch}));
      tensors->to(torch::kFloat64);
      EXPECT_TRUE(same(events->run(input), tensors->run(input)));
      EXPECT_TRUE(close(events->parameters()[0], tensors->parameters()[0], 1e-5));
      EXPECT_FALSE(close(events->parameters()[0], before, 1e-4));
    }
  });
}

TEST(LocalRule, SilenceEvalAndTheSwitchChangeNothing) {
  for_each_local_rule([](const auto& make, const Shape& shape) {
    const auto [net, rule] = make();
    if (net->parameters().size() > 1) net->parameters()[1].zero_();
    const Tensor before = net->parameters()[0].clone(), input = random_spikes(shape.after({8, 2}));
    dynamic_cast<LocalRule&>(*rule).step();
    net->run(torch::zeros_like(input));
    net->eval();
    net->run(input);
    net->train();
    rule->set_learning(false);
    net->run(input);
    net->reset_state();
    EXPECT_TRUE(same(net->parameters()[0], before));
    for (const auto& entry : rule->declared_state()) {
      if (entry.lifetime == Lifetime::transient) {
        EXPECT_EQ(entry.get().numel(), 0) << entry.name;
      }
    }
  });
}

TEST(LocalRule, ABatchedUpdateIsTheReductionOfSingleOnes) {
  const Tensor pre = random_spikes({15, 4, 7}), fired = random_spikes({15, 4, 5});
  const auto change = [&](const std::string& reduction, int64_t first, int64_t count) {
    auto pair = clamped(R"({"type": "Linear", "in_features": 7, "out_features": 5, "weight": 0})");
    pair.attach<TripletSTDP>(TripletSTDPOptions().reduction(reduction).w_min(-5).w_max(5));
    pair.run(pre.narrow(1, first, count), fired.narrow(1, first, count));
    return pair.link->weight;
  };
  const Tensor sum =
      change("mean", 0, 1) + change("mean", 1, 1) + change("mean", 2, 1) + change("mean", 3, 1);
  EXPECT_TRUE(close(change("sum", 0, 4), sum, 1e-6));
  EXPECT_TRUE(close(change("mean", 0, 4), sum / 4, 1e-6));
}

TEST(LocalRule, AConvolutionLearnsTheCorrelationOfItsPatches) {
  auto pair = clamped(
      R"({"type": "Conv2d", "in_channels": 2, "out_channels": 3, "kernel_size": 3, "weight": 0})");
  pair.attach<Hebb>(HebbOptions().lr(1));
  const Tensor pre = random_spikes({1, 1, 2, 6, 5}), fired = random_spikes({1, 1, 3, 4, 3});
  pair.run(pre, fired);
  const Tensor patches = at::im2col(pre[0], {3, 3}, {1, 1}, {0, 0}, {1, 1})[0];
  EXPECT_TRUE(
      close(pair.link->weight.flatten(1), fired[0][0].flatten(1).mm(patches.t()) / 12, 1e-6));
}

TEST(LocalRule, MasksNormalisationHomeostasisAndManualSteps) {
  Layer layer(Linear(LinearOptions(3, 2).bias(false).weight(0.6)), IF(2));
  const Tensor plastic = torch::tensor({{1, 1, 1}, {1, 0, 1}});
  auto rule = std::make_unique<Hebb>(
      layer, HebbOptions().lr(0.2).plastic(plastic).automatic(false).normalize(3).homeostasis(
                 HomeostasisOptions().increment(0.1).target_rate(250)));
  const Tensor weight = layer->connection()->weight, input = torch::tensor({{1.F, 1.F, 0.F}});
  layer(input);
  EXPECT_TRUE(same(weight, torch::full({2, 3}, 0.6F)));
  rule->step();
  rule->step();
  EXPECT_TRUE(close(weight, torch::tensor({{0.8, 0.8, 0.6}, {0.8, 0.6, 0.6}}), 1e-6));
  layer->reset_state();
  EXPECT_TRUE(close(weight.sum(1), torch::full({2}, 3), 1e-6));
  EXPECT_EQ(weight[1][1].item<float>(), 0.6F);
  EXPECT_TRUE(close(layer->neuron()->threshold_offset, torch::full({2}, 0.075), 1e-6));

  rule.reset();  // it detaches
  const Tensor before = weight.clone();
  layer(input);
  EXPECT_TRUE(same(weight, before));
}

TEST(LocalRule, SummedOverABatchThresholdsSettleWhereThoseOfSingleSamplesDo) {
  const auto settled = [](int64_t batch) {
    Layer layer(Linear(1, 1), LIF(LIFOptions(1).threshold(-1e6)));
    const Hebb rule(layer, HebbOptions().lr(0).reduction("sum").homeostasis(
                               HomeostasisOptions().increment(0.01).tau(2e4)));
    layer->run(torch::ones({batch, 1}), 256 * 400 / batch);
    return layer->neuron()->threshold_offset.item<double>();
  };
  for (const int64_t batch : {1, 4}) EXPECT_NEAR(settled(batch), 0.01 * 2e4, 8) << batch;
}

TEST(LocalRule, NormalisationByLengthKeepsTheDirection) {
  const Tensor start = torch::tensor({{3.F, 0.F, 4.F}, {1.F, 2.F, 2.F}});
  const auto normalised = [&](torch::Dtype dtype, STDPOptions options) {
    Layer layer(Linear(LinearOptions(3, 2).bias(false).weight(start)), IF(2));
    layer->to(dtype);
    const STDP rule(layer, options.a_plus(0).a_minus(0).normalize(15).normalize_by("l2"));
    layer(torch::ones({1, 3}));
    layer->reset_state();
    return layer->connection()->weight;
  };
  for (const auto dtype : {torch::kFloat32, torch::kFloat64})
    EXPECT_TRUE(close(normalised(dtype, {}), torch::tensor({{9, 0, 12}, {5, 10, 10}}), 1e-5));
  const Tensor partly = normalised(torch::kFloat32, STDPOptions().plastic(start != 4));
  EXPECT_TRUE(close(partly[0], torch::tensor({std::sqrt(209.0), 0.0, 4.0}), 1e-5));
}

// The neuron of the wrong class fires in every step, so its reward is -1.
TEST(LocalRule, RSTDPTakesItsTraceAboveTheBaselineAtAFallingRate) {
  torch::manual_seed(1);
  const Tensor input = random_spikes({12, 1, 5});
  Layer layer(Linear(LinearOptions(5, 2).bias(false).weight(0.0)),
              LIF(LIFOptions(2).threshold(-99)));
  RSTDP rule(layer, RSTDPOptions().a_plus(0.1).a_minus(0).baseline_tau(4).anneal_ms(6).pre_trace(
                        TraceOptions().decay(0.5)));
  rule.set_target(0);
  Tensor x, mean = torch::zeros(5), expected = torch::zeros(5);
  for (int t = 0; t < 12; ++t) {
    if (t % 6 == 0) layer->reset_state();
    layer(input[t]);
    x = t % 6 == 0 ? input[t][0] : x / 2 + input[t][0];
    mean += (x - mean) * std::max(1 - std::exp(-1 / 4.0), 1.0 / (t + 1));
    expected -= 0.1 / (1 + t / 6.0) * (x - mean);
  }
  EXPECT_TRUE(close(layer->connection()->weight[1], expected, 1e-6));
}

TEST(LocalRule, SharesTheNeuronsTracesAndNamesBadUse) {
  Input pre(InputOptions(3).trace(TraceOptions(5)));
  LIF post(LIFOptions(2).trace(TraceOptions(7)));
  Linear link(3, 2);
  const Sequential net(pre, link, post);
  const STDP rule(net);
  EXPECT_EQ(rule.pre_trace(), pre->trace());
  EXPECT_EQ(rule.post_trace(), post->trace());
  EXPECT_ERROR(post->run(link->run(torch::ones({4, 1, 3}))), Error, "must take each step together");
  reset_state(*net.ptr());
  EXPECT_ERROR(post(link(torch::ones({1, 3}))), Error, "has not taken this step");
  EXPECT_ERROR(STDP(net, STDPOptions().connection("7")), OptionError, "no member '7'");
  EXPECT_ERROR(STDP(net, STDPOptions().plastic(torch::ones({3, 2}))), OptionError,
               "expected [2, 3]");
  EXPECT_ERROR(STDP(net, STDPOptions().mu(1)), OptionError, "needs w_min and w_max");
}

TEST(LocalRule, WhatItLearnedOutlastsANewStepLength) {
  Linear link(LinearOptions(3, 2).weight(1.0).delay_ms(1.0).max_delay_ms(3));
  Sequential net(link, LIF(2));
  const Hebb rule(net);
  net->run(torch::ones({8, 1, 3}));
  net->reset_state();
  const Tensor learned = link->weight.clone();
  ASSERT_GT(learned.min().item<float>(), 1);
  set_dt(*net, 0.5);
  EXPECT_TRUE(same(link->weight, learned));
}

}  // namespace
}  // namespace snn::test
