// Threads that own ranges of neurons give the bits of one step after another.
#include <c10/util/ScopeExit.h>

#include <random>

#include "executor.h"
#include "networks.h"
#include "snn/all.h"
#include "threads.h"

namespace snn::test {
namespace {

// Up to three populations of any model, with any of the ways to connect, drive and watch them.
Description random_simulation(uint32_t seed) {
  std::mt19937 random(seed);
  const auto pick = [&](std::initializer_list<const char*> choices) {
    return Description::parse(concat("{", choices.begin()[random() % choices.size()], "}"));
  };
  Description modules = Description::object();
  const uint32_t count = 1 + random() % 3;
  const auto add = [&](Description member, const Description& more) {
    member.update(more);
    modules[concat("m", modules.size())] = member;
  };
  for (uint32_t k = 0; k < count; ++k) {
    add(pick({R"("type": "LIF", "refractory": 3, "trace": {"tau": 5})",
              R"("type": "CubaLIF", "gain": 0.3)",
              R"("type": "LIF", "threshold": {"type": "uniform", "low": 0.8, "high": 2})",
              R"("type": "PscLIF", "synapse": "alpha", "capacitance": 0.5, "refractory_ms": 0.5)",
              R"("type": "AdaptiveLIF", "homeostatic": true)"}),
        {{"shape", 1 + random() % 700}});
  }
  for (uint32_t k = 0; k < count; ++k) {
    const std::string to = concat("m", k);
    add({{"to", to}},
        pick(
            {R"("type": "PoissonInput", "rate": 9000, "weight": 0.1, "stop": 15)",
             R"("type": "PoissonInput", "rate": {"type": "uniform", "low": 0, "high": 9000}, "weight": 0.2)",
             R"("type": "CurrentSource", "amplitude": 0.1, "noise": 0.1)"}));
    for (uint32_t n = 1 + random() % 3; n > 0; --n) {
      Description link = {{"type", "Sparse"}, {"from", concat("m", random() % count)}, {"to", to}};
      link.update(pick({R"("probability": 0.1)", R"("total": 9000)", R"("total": 3)"}));
      link.update(
          pick({R"("weight": -0.03)", R"("weight": 0.01, "shared_weight": true)",
                R"("init": {"gain": 0.5})",
                R"("weight": -0.1, "short_term": {"tau_recovery": 2, "tau_facilitation": 5})"}));
      add(link, pick({R"("delay": 1)", R"("delay": 12)", R"("delay": 3, "max_delay": 40)",
                      R"("delay_ms": {"type": "exponential", "mean": 0.2, "low": 0.1})"}));
    }
    add({{"from", to}},
        pick({R"("type": "SpikeMonitor")", R"("type": "StateMonitor", "every": 3, "start": 1)"}));
  }
  modules["outside"] = {{"type", "PoissonSource"}, {"neurons", 40}, {"rate", 8000}};
  add({{"type", "Sparse"}, {"from", "outside"}, {"to", "m0"}, {"in_degree", 2}, {"weight", 0.02}},
      pick({R"("delay": 0)", R"("delay": 0, "max_delay": 4)", R"("delay": 30)"}));
  add({{"type", "Sparse"}, {"from", "m0"}, {"to", "m0"}, {"in_degree", 1}}, {{"delay", 20}});
  return {
      {"type", "Network"}, {"dt", 0.1}, {"exact", true}, {"output", "m0"}, {"modules", modules}};
}

// What a network has done and become, in calls of several lengths.
std::string outcome(const Description& description, uint32_t seed, int threads, bool in_ranges) {
  const OnThreads on(threads);
  Executor::runs_in_ranges = in_ranges;
  const auto restore = c10::make_scope_exit([] { Executor::runs_in_ranges = true; });
  torch::manual_seed(seed);
  const auto net = module_types().create(description);
  std::string all;
  for (const int64_t steps : {9, 2, 130, 15, 1, 60})
    all += concat(net->run(steps).sum().item<int64_t>(), " ");
  for (const auto& [path, module] : spiking_modules(*net))
    all += concat(module->activity().spikes, "/", module->activity().operations, " ");
  return all + state_hash(state_entries(*net));
}

TEST(Ranges, GiveTheBitsOfSingleStepsOnAnyThreads) {
  for (uint32_t seed = 0; seed < 40; ++seed) {
    const Description description = random_simulation(seed);
    const std::string expected = outcome(description, seed, 1, false);
    for (const int threads : {1, 2, 5})
      ASSERT_EQ(outcome(description, seed, threads, true), expected)
          << threads << " threads: " << description;
  }
}

TEST(Ranges, GiveThemOnEverySimdTarget) {
  const auto restore =
      c10::make_scope_exit([target = cpu::simd_target()] { cpu::set_simd_target(target); });
  for (uint32_t seed = 0; seed < 6; ++seed) {
    const Description description = random_simulation(seed);
    const std::string expected = outcome(description, seed, 1, false);
    for (const std::string& target : cpu::simd_targets()) {
      cpu::set_simd_target(target);
      ASSERT_EQ(outcome(description, seed, 2, true), expected) << target << ": " << description;
    }
  }
}

TEST(Ranges, FindTheirSynapsesAmongTargetsInAnyOrder) {
  const auto spikes = [](bool in_ranges) {
    const OnThreads on(3);
    Executor::runs_in_ranges = in_ranges;
    torch::manual_seed(0);
    const auto net = build(R"({"type": "Network", "modules": {
        "a": {"type": "LIF", "shape": 3000, "current": 0.11, "v_init": 0, "v_init_max": 1},
        "aa": {"type": "Sparse", "from": "a", "to": "a", "in_degree": 50, "delay": 9}}})");
    net->run(20);
    const Tensor targets = find_module(*net, "aa").as<Sparse>()->targets;
    targets.copy_(targets.take(torch::randperm(targets.numel())));
    return net->run(200);
  };
  const Tensor expected = spikes(false);
  EXPECT_TRUE(same(spikes(true), expected));
}

}  // namespace
}  // namespace snn::test
