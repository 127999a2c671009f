// Single neurons and synapses against what NEST recorded, and against closed forms.
#include "networks.h"
#include "snn/all.h"

namespace snn::test {
namespace {

// NEST stamps a spike with the end of its step, and snn with the start.
class Nest : public testing::Test {
 protected:
  static Description player(const Description& nest_steps) {
    auto spikes = Description::array();
    for (const double step : nest_steps) spikes.push_back({0.1 * (step - 1), 0});
    return {{"type", "SpikeSource"}, {"neurons", 1}, {"spikes", spikes}};
  }
  static std::shared_ptr<Module> network(const Description& modules, const char* output) {
    return module_types().create(
        {{"type", "Network"}, {"dt", 0.1}, {"output", output}, {"modules", modules}});
  }

  void expect_trace(const char* name, int64_t steps_apart, double millivolts) const {
    SCOPED_TRACE(name);
    const Description& recorded = traces["neurons"][name];
    Description modules = {{"cell", recorded["options"]}};
    modules["cell"]["shape"] = 1;
    modules["v"] = {{"type", "StateMonitor"}, {"from", "cell"}};
    for (size_t k = 0; k < recorded["weights"].size(); ++k) {
      const std::string port = k ? "inhibitory" : "excitatory";
      modules[port] = player(traces["inputs"][k]);
      modules["from_" + port] = {{"type", "OneToOne"},
                                 {"from", port},
                                 {"to", "cell"},
                                 {"port", port},
                                 {"weight", recorded["weights"][k]},
                                 {"delay_ms", 1}};
    }
    const auto net = network(modules, "cell");
    const Tensor spikes = net->run(20000).flatten().nonzero().flatten() + 1;
    const Tensor expected = torch::tensor(recorded["spikes"].get<std::vector<int64_t>>());
    ASSERT_EQ(spikes.sizes(), expected.sizes());
    EXPECT_LE((spikes - expected).abs().max().item<int64_t>(), steps_apart);
    const Tensor v =
        find_module(*net, "v").as<StateMonitor>()->values().flatten().slice(0, 99, {}, 100);
    const Tensor off =
        (v - torch::tensor(recorded["v_every_100"].get<std::vector<double>>())).abs();
    EXPECT_LT((steps_apart ? off.median() : off.max()).item<double>(), millivolts);
  }

  const Description traces = Description::parse(contents(fixture("nest/traces.json")));
};

TEST_F(Nest, LinearNeuronsGiveTheSameSpikes) {
  for (const char* name : {"delta", "exponential", "alpha"}) expect_trace(name, 0, 1e-3);
}

TEST_F(Nest, OthersAreWithinAStep) {
  for (const char* name : {"conductance", "fast_conductance", "adex", "refractory_adex"})
    expect_trace(name, 1, 0.01);
}

TEST_F(Nest, ShortTermPlasticityScalesEachSpikeAlike) {
  for (const Description& recorded : traces["short_term"]) {
    for (const int delay : {0, 7}) {
      const auto net = network({{"pre", player(recorded["pre"])},
                                {"link",
                                 {{"type", "OneToOne"},
                                  {"from", "pre"},
                                  {"weight", 1},
                                  {"features", 1},
                                  {"delay", delay},
                                  {"short_term", recorded["options"]}}}},
                               "link");
      const Tensor first = net->run(505).flatten();
      const auto copy = std::dynamic_pointer_cast<Module>(net->clone());
      const Tensor currents = torch::cat({first, copy->run(9000).flatten()});
      EXPECT_TRUE(close(currents.masked_select(currents != 0),
                        torch::tensor(recorded["weights"].get<std::vector<float>>()), 1e-6));
    }
  }
}

TEST_F(Nest, ADendriticDelayGivesItsPairings) {
  const auto change = [&](int64_t apart, double dendritic) {
    const auto net =
        network({{"pre", player({1000})},
                 {"kick", player({1000 + apart})},
                 {"post", {{"type", "LIF"}, {"shape", 1}, {"decay", 0}}},
                 {"force", {{"type", "OneToOne"}, {"from", "kick"}, {"to", "post"}, {"weight", 2}}},
                 {"link",
                  {{"type", "OneToOne"},
                   {"from", "pre"},
                   {"to", "post"},
                   {"weight", 0.5},
                   {"delay_ms", 1.5}}}},
                "post");
    const STDP rule(*net,
                    STDPOptions().connection("link").a_minus(0.01).dendritic_delay_ms(dendritic));
    net->run(1200);
    return rule.synapses().connection->weight.item<double>() - 0.5;
  };
  for (const Description& pairing : traces["pairings"])
    EXPECT_NEAR(change(pairing[0], 1.5), pairing[1].get<double>(), 1e-6) << pairing;
  EXPECT_NEAR(change(10, 0), -0.01 * std::exp(-0.5 / 20), 1e-6);
  EXPECT_ERROR(change(10, 1.6), Error, "at most the shortest delay");
}

// The highest v after one spike, above where it began.
double peak_response(const std::string& neuron, double weight) {
  const auto net = build(concat(R"({"type": "Network", "dt": 0.1, "output": "cell", "modules": {
      "spike": {"type": "SpikeSource", "neurons": 1, "spikes": [[1, 0]]},
      "link": {"type": "OneToOne", "from": "spike", "to": "cell", "weight": )",
                                weight, R"(},
      "cell": {"shape": 1, "output": "voltage", )",
                                neuron, "}}}"));
  const Tensor v = net->run(200);
  return (v.max() - v[0]).item<double>();
}

TEST(FastSynapses, AreRightByTheNewMethodsAndWarnedOfByTheOld) {
  const std::string cuba =
      R"("type": "CubaLIF", "tau": 10, "synapse_tau": 0.5, "gain": 0.00995017)";
  const std::string coba = R"("type": "CobaLIF", "excitatory_tau": 0.2)";
  const Warnings warnings;
  EXPECT_NEAR(peak_response(cuba + R"(, "method": "exact")", 3.51234), 0.15, 1e-4);
  EXPECT_NEAR(peak_response(coba + R"(, "method": "accurate")", 0.8), 0.4563, 2e-4);
  EXPECT_NEAR(peak_response(cuba + R"(, "method": "held")", 3.51234), 0.1655, 1e-4);
  EXPECT_NEAR(peak_response(coba + R"(, "method": "euler")", 0.8), 0.5815, 1e-4);
  EXPECT_EQ(warnings.text(), "");
  EXPECT_NEAR(peak_response(cuba, 3.51234), 0.1655, 1e-4);
  EXPECT_NEAR(peak_response(coba, 0.8), 0.5815, 1e-4);
  EXPECT_THAT(warnings.text(),
              testing::ContainsRegex("10% too strong.*method: exact.*27% too strong"));
}

// With equal time constants the response is w t exp(-t / tau) / C, whose peak is w tau / (e C).
TEST(FastSynapses, MayBeAsSlowAsTheMembrane) {
  EXPECT_NEAR(peak_response(R"("type": "PscLIF", "excitatory_tau": 10)", 100), 4 / std::exp(1),
              1e-4);
}

}  // namespace
}  // namespace snn::test
