// What is drawn at random follows its distribution, and given spikes are all played.
#include "networks.h"
#include "snn/all.h"
#include "threads.h"

namespace snn::test {
namespace {

double average(const Tensor& values) { return values.to(at::kDouble).mean().item<double>(); }
double spread_of(const Tensor& values) { return values.to(at::kDouble).std().item<double>(); }

std::shared_ptr<Module> network_of(const std::string& modules, const std::string& output = "a") {
  return build(concat(R"({"type": "Network", "dt": 0.1, "output": ")", output, R"(", "modules": {)",
                      modules, "}}"));
}

// A connection from 300 neurons to 200.
std::shared_ptr<SparseImpl> drawn_link(const std::string& options) {
  const auto net =
      network_of(R"("a": {"type": "LIF", "shape": 300}, "b": {"type": "LIF", "shape": 200},
      "link": {"type": "Sparse", "from": "a", "to": "b", )" +
                 options + "}");
  return std::dynamic_pointer_cast<SparseImpl>(find_module(*net, "link").shared_from_this());
}

TEST(PoissonCounts, HaveTheirProbabilitiesAtAnyRate) {
  torch::manual_seed(0);
  for (const double mean : {0.02, 0.5, 2.0, 40.0, 3000.0}) {
    for (const bool each : {false, true}) {
      const Values rate = each ? Values(torch::full({500}, 1000 * mean)) : 1000 * mean;
      const Tensor counts =
          PoissonSource(PoissonSourceOptions(500).rate(rate).counts(true))->run(400);
      EXPECT_NEAR(average(counts), mean, 0.01 * std::sqrt(mean));
      EXPECT_NEAR(spread_of(counts) * spread_of(counts) / mean, 1, 0.04);
      const double k = std::floor(mean);
      EXPECT_NEAR(average(counts == k), std::exp(k * std::log(mean) - mean - std::lgamma(k + 1)),
                  0.004);
      // Neurons that share a draw are independent too.
      const Tensor centred = (counts - mean) / std::sqrt(mean);
      for (const int shift : {1, 16, 32})
        EXPECT_NEAR(average(centred * centred.roll(shift, 2)), 0, 0.01);
    }
  }
}

TEST(PoissonCounts, AreChosenAtHighRatesAndAllRecorded) {
  torch::manual_seed(0);
  const Warnings warnings;
  const auto net = network_of(R"("a": {"type": "PoissonSource", "neurons": 200, "rate": 20000},
      "spikes": {"type": "SpikeMonitor", "from": "a"}, "rate": {"type": "RateMonitor", "from": "a", "window": 1000})");
  const double spikes = net->run(1000).sum().item<double>();
  EXPECT_NEAR(spikes, 400000, 2500);
  EXPECT_EQ(find_module(*net, "spikes").as<SpikeMonitor>()->spikes().size(0), spikes);
  EXPECT_NEAR(find_module(*net, "rate").as<RateMonitor>()->rates().item<double>(), spikes / 20,
              0.01);
  EXPECT_EQ(warnings.text(), "");
  network_of(R"("a": {"type": "PoissonSource", "neurons": 2, "rate": 2340})")->run(1);
  EXPECT_THAT(warnings.text(), testing::HasSubstr("leaves out 23% of a Poisson train's variance"));
  network_of(R"("a": {"type": "PoissonSource", "neurons": 2, "rate": 5670})")->run(1);
  EXPECT_THAT(warnings.text(), testing::HasSubstr("several times in a step at 5670 Hz"));
}

TEST(PoissonCounts, DriveAPopulationDirectly) {
  torch::manual_seed(0);
  const auto net = network_of(R"("a": {"type": "LI", "shape": 1000, "decay": 0},
      "drive": {"type": "PoissonInput", "to": "a", "rate": 20000, "weight": -0.5, "start": 1})");
  const Tensor input = net->run(110);
  EXPECT_EQ(input.slice(0, 0, 10).count_nonzero().item<int64_t>(), 0);
  EXPECT_NEAR(average(input.slice(0, 10)), -1, 0.01);
  EXPECT_NEAR(spread_of(input.slice(0, 10)), std::sqrt(0.5), 0.01);
}

TEST(GivenSpikes, RoundOneWayAndAreNeverLost) {
  for (const auto dtype : {at::kFloat, at::kDouble}) {
    const Tensor times = torch::arange(40, at::kDouble).mul(10).add(5).div(100);  // 0.05, 0.15, ...
    SpikeSource train(SpikeSourceOptions(1).spikes(torch::stack({times, 0 * times}, 1)).dt(0.1));
    train->to(dtype);
    EXPECT_TRUE(same(train->run(60).flatten().nonzero().flatten(), torch::arange(1, 41)));

    SpikeSource burst(SpikeSourceOptions(1).spikes(
        torch::tensor({{1.0, 0.0}, {1.2, 0.0}, {1.4, 0.0}, {3.0, 0.0}})));
    const SpikeMonitor monitor;
    Sequential both(burst, monitor);
    both->to(dtype);
    EXPECT_TRUE(same(both->run(4).flatten().to(at::kLong), torch::tensor({0, 3, 0, 1})));
    EXPECT_TRUE(same(monitor->spikes().select(1, 0), torch::tensor({1, 1, 1, 3})));
  }
}

TEST(Distributions, GiveWeightsAndDelaysWithinTheirBounds) {
  torch::manual_seed(0);
  const auto link =
      drawn_link(R"("probability": 1, "weight": {"type": "normal", "mean": 0, "std": 2, "low": 0},
      "delay_ms": {"type": "uniform", "low": 0.05, "high": 0.45})");
  EXPECT_GE(link->weight.min().item<float>(), 0);
  EXPECT_NEAR(average(link->weight), 2 * std::sqrt(2 / M_PI), 0.02);  // of a half normal
  EXPECT_EQ(link->min_delay(), 1);
  for (const int steps : {1, 2, 3, 4}) EXPECT_NEAR(average(link->delay == steps), 0.25, 0.01);

  const auto weights = [](const std::string& distribution) {
    return drawn_link(R"("probability": 1, "weight": )" + distribution)->weight;
  };
  const Tensor logarithms = weights(R"({"type": "lognormal", "mean": -1, "std": 0.5})").log();
  EXPECT_NEAR(average(logarithms), -1, 0.01);
  EXPECT_NEAR(spread_of(logarithms), 0.5, 0.01);
  EXPECT_NEAR(average(weights(R"({"type": "exponential", "mean": 3, "low": 1})")), 4, 0.05);
  const Linear dense(LinearOptions(300, 200).weight(Values::drawn({"normal", 5, 0.1})));
  EXPECT_NEAR(average(dense->weight), 5, 0.01);

  EXPECT_ERROR(weights(R"({"type": "normal", "mean": 0, "std": 1, "low": 9})"), OptionError,
               "widen them");
  EXPECT_ERROR(weights(R"({"type": "normal", "mean": 0})"), OptionError, "std");
  EXPECT_ERROR(drawn_link(R"("total": 5, "delay_ms": {"type": "normal", "mean": 1, "std": 1})"),
               OptionError, "bound it with low");
}

TEST(Distributions, GiveEachNeuronItsParametersAndEachSampleItsStart) {
  torch::manual_seed(0);
  PscLIF cells(PscLIFOptions(20000)
                   .tau(Values::drawn({"normal", 10, 4, 5, 15}))
                   .v_init(Values::drawn({"normal", -70, 2}))
                   .dt(1e-6));
  const Tensor tau = cells->options.tau().tensor();
  EXPECT_NEAR(average(tau), 10, 0.1);
  EXPECT_NEAR(tau.min().item<double>(), 5, 0.02);
  EXPECT_TRUE(same(cells->clone()->as<PscLIF>()->options.tau().tensor(), tau));
  cells->run(1);
  const Tensor first = cells->voltage().clone();
  EXPECT_NEAR(average(first), -70, 0.05);
  EXPECT_NEAR(spread_of(first), 2, 0.05);
  cells->reset_state();
  cells->run(1);
  EXPECT_NEAR(spread_of(cells->voltage() - first), std::sqrt(8), 0.1);
  EXPECT_ERROR(PscLIF(PscLIFOptions(100).tau(Values::drawn({"normal", 1, 4}))), OptionError,
               "low and high");
}

TEST(Wiring, ATotalIsExactAndSpreadOverAllPairs) {
  torch::manual_seed(0);
  for (const int64_t total : {0, 17, 120000})
    EXPECT_EQ(drawn_link(concat(R"("total": )", total))->targets.numel(), total);
  const auto link = drawn_link(R"("total": 120000)");
  const Tensor pairs = link->sources() * 200 + link->targets;
  EXPECT_NEAR(average(pairs.bincount({}, 60000) == 0), std::exp(-2), 0.005);
  EXPECT_NEAR(spread_of(link->targets.bincount()), std::sqrt(600), 4);
  const Tensor parallel = pairs.slice(0, 1) == pairs.slice(0, 0, -1);
  EXPECT_LT(average(link->weight.diff().masked_select(parallel) == 0), 1e-3);
}

TEST(Wiring, IsTheSameOnAnyThreadsAndWhenDtComesLater) {
  for (const char* rule : {R"("total": 90000)", R"("in_degree": 250)", R"("probability": 0.9)"}) {
    const std::string options = concat(rule, R"(, "delay_ms": {"type": "exponential", "mean": 1})");
    const auto wired = [&](int threads) {
      const OnThreads on(threads);
      torch::manual_seed(1);
      return drawn_link(options);
    };
    const auto one = wired(1), three = wired(3);
    torch::manual_seed(1);
    const auto later = build(R"({"type": "Network", "modules": {"a": {"type": "LIF", "shape": 300},
        "b": {"type": "LIF", "shape": 200}, "link": {"type": "Sparse", "from": "a", "to": "b", )" +
                             options + "}}}");
    set_dt(*later, 0.1);
    for (const SparseImpl* other : {three.get(), find_module(*later, "link").as<Sparse>()}) {
      EXPECT_TRUE(same(other->targets, one->targets)) << rule;
      EXPECT_TRUE(same(other->delay, one->delay)) << rule;
      EXPECT_TRUE(same(other->weight, one->weight)) << rule;
    }
  }
}

TEST(Wiring, AnAutapseNeedsOnePopulation) {
  const auto synapses = [](const char* to, const char* option) {
    const auto net =
        network_of(concat(R"("a": {"type": "LIF", "shape": 5}, "b": {"type": "LIF", "shape": 5},
        "link": {"type": "Sparse", "from": "a", "probability": 1, "to": ")",
                          to, R"(", ")", option, R"(": false})"));
    return find_module(*net->clone(), "link").as<Sparse>()->targets.numel();
  };
  EXPECT_EQ(synapses("b", "allow_autapses"), 25);
  EXPECT_EQ(synapses("a", "allow_autapses"), 20);
  const Warnings warnings;
  EXPECT_EQ(synapses("b", "autapses"), 20);
  EXPECT_THAT(warnings.text(), testing::HasSubstr("give allow_autapses: false"));

  const auto count = [](const std::string& members, const std::string& link) {
    const auto net = network_of(
        members + R"(, "link": {"type": "Sparse", "to": "a", "allow_autapses": false, )" + link +
        "}");
    return find_module(*net, "link").as<Sparse>()->targets.numel();
  };
  EXPECT_EQ(count(R"("a": {"type": "LIF", "shape": 4}, "m": {"type": "SpikeMonitor", "from": "a"})",
                  R"("from": "m", "in_features": 4, "probability": 1)"),
            12);
  EXPECT_EQ(
      count(
          R"("a": {"type": "Sequential", "layers": [{"type": "LIF", "shape": 4}, {"type": "LIF", "shape": 4}]})",
          R"("from": "a", "probability": 1)"),
      16);
  EXPECT_EQ(count(R"("a": {"type": "LIF", "shape": 1}, "b": {"type": "LIF", "shape": 1})",
                  R"("from": "b", "total": 3)"),
            3);

  Network net;
  net->add("a", LIF(5));
  net->add("b", LIF(5));
  const Sparse link(SparseOptions(5, 5).probability(1).allow_autapses(false));
  net->connect("link", "a", "b", link);
  EXPECT_EQ(link->targets.numel(), 25);
  const Sparse own(SparseOptions(5, 5).total(500).allow_autapses(false));
  EXPECT_FALSE((own->sources() == own->targets).any().item<bool>());
}

TEST(Wiring, ASharedWeightIsStoredOnceUntilItLearns) {
  torch::manual_seed(0);
  Layer layer(Sparse(SparseOptions(20, 20).probability(1).weight(0.2).shared_weight(true)),
              LIF(20));
  const Tensor weight = layer->parameters()[0], input = random_spikes({30, 1, 20}, 0.2);
  layer->run(input);
  EXPECT_EQ(weight.storage().nbytes(), 4);
  EXPECT_EQ(layer->clone()->parameters()[0].storage().nbytes(), 4);
  const STDP rule(layer);
  layer->run(input);
  EXPECT_GT(spread_of(weight), 1e-3);

  Sparse link(SparseOptions(20, 20).probability(1).weight(0.2).shared_weight(true));
  SGD sgd(link->parameters(), 0.01);
  ZOSGD(link, ZOSGDOptions().distribution("gaussian"))
      .step([&] { return link->run(input).sum().item<double>(); }, sgd);
  EXPECT_GT(spread_of(link->weight), 1e-3);
}

TEST(Monitors, RecordSomeNeuronsForSomeTime) {
  const std::string part = R"(, "from": "a", "neurons": [1, 4], "start": 2, "stop": 7})";
  const auto net = network_of(
      R"("a": {"type": "LIF", "shape": 6}, "drive": {"type": "PoissonInput", "to": "a", "rate": 5000},
      "all": {"type": "StateMonitor", "from": "a"}, "spikes": {"type": "SpikeMonitor")" +
      part + R"(, "v": {"type": "StateMonitor")" + part +
      R"(, "rate": {"type": "RateMonitor", "window": 15)" + part);
  const Tensor chosen = torch::tensor({1, 4});
  const Tensor fired =
      torch::cat({net->run(33), net->run(1), net->run(66)}).index_select(2, chosen);
  const Tensor rows = fired.slice(0, 20, 70).nonzero();
  EXPECT_TRUE(
      same(find_module(*net, "spikes").as<SpikeMonitor>()->spikes(),
           torch::stack({rows.select(1, 0) + 20, rows.select(1, 1), chosen.take(rows.select(1, 2))},
                        1)));
  EXPECT_TRUE(
      same(find_module(*net, "v").as<StateMonitor>()->values(), find_module(*net, "all")
                                                                    .as<StateMonitor>()
                                                                    ->values()
                                                                    .slice(0, 20, 70)
                                                                    .index_select(2, chosen)));
  EXPECT_TRUE(close(find_module(*net, "rate").as<RateMonitor>()->rates(),
                    fired.slice(0, 30, 60).view({2, 1, 30}).mean(2) * 1e4, 1e-2));
}

}  // namespace
}  // namespace snn::test
