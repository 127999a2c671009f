// The field's standard networks give their published figures, and `snn simulate` reports them.
#include "background.h"
#include "mpirun.h"
#include "snn/io/simulation.h"
#include "workspace.h"

namespace snn::test {
namespace {

// Of the neurons with three spikes or more from step `first` on, as NEST's users compute it.
double mean_cv(const Tensor& spikes, int64_t first) {
  std::map<int64_t, std::vector<double>> trains;
  const auto rows = spikes.accessor<int64_t, 2>();
  for (int64_t k = 0; k < rows.size(0); ++k) {
    if (rows[k][0] >= first) trains[rows[k][2]].push_back(static_cast<double>(rows[k][0]));
  }
  std::vector<double> cvs;
  for (const auto& [neuron, train] : trains) {
    const Tensor intervals = at::tensor(train).diff();
    if (train.size() > 2) cvs.push_back((intervals.std(false) / intervals.mean()).item<double>());
  }
  return at::tensor(cvs).mean().item<double>();
}

TEST(StandardModels, BrunelFiresAsInNest) {
  const Workspace here;
  const auto result = here.json("simulate brunel --format npy --out run");
  const Tensor spikes = read_value(here / "run/monitor_spikes.npy").tensor();
  EXPECT_NEAR(result["rate_hz"].get<double>(), 37.4, 0.03 * 37.4);
  EXPECT_NEAR(result["population_cv_isi"]["cells"].get<double>(), 0.41, 0.04);
  EXPECT_NEAR(result["population_cv_isi"]["cells"].get<double>(), mean_cv(spikes, 1000), 1e-9);
  EXPECT_EQ(result["spikes"], spikes.select(1, 0).ge(1000).sum().item<int64_t>());
  for (const char* figure :
       {"Rate over time", "Distribution of rates", "Distribution of the intervals"})
    EXPECT_THAT(contents(here / "run/report.html"), testing::HasSubstr(figure));
}

TEST(StandardModels, BrunelFromAPoissonSourceDoesToo) {
  const Workspace here;
  const auto result = here.json(
      concat("simulate ", fixture("nest/brunel_from_a_source.yaml"), " --warmup 1000 --out run"));
  EXPECT_NEAR(result["rate_hz"].get<double>(), 37.4, 0.03 * 37.4);
  EXPECT_NEAR(result["population_cv_isi"]["cells"].get<double>(), 0.41, 0.04);
}

// NEST's rates at this scale, which another seed moves by up to a tenth.
TEST(StandardModels, AScaledMicrocircuitFiresAsInNest) {
  const Workspace here;
  const auto rates =
      here.json("simulate microcircuit --set scale=0.2 --out run")["population_rates_hz"];
  for (const auto& [name, rate] : std::map<std::string, double>{{"L23E", 0.61},
                                                                {"L23I", 2.51},
                                                                {"L4E", 4.36},
                                                                {"L4I", 5.56},
                                                                {"L5E", 7.21},
                                                                {"L5I", 8.27},
                                                                {"L6E", 1.07},
                                                                {"L6I", 7.46}}) {
    EXPECT_NEAR(rates[name].get<double>(), rate, 0.15 * rate) << name;
  }
}

TEST(StandardModels, ScalingFollowsTheReference) {
  Config config(source("apps/configs/microcircuit.yaml"));
  config.set("scale=0.2");
  const Description modules = simulated_network(config)["modules"];
  EXPECT_EQ(modules["L23E"]["shape"], 4137);
  EXPECT_NEAR(modules["L23E"]["current"].get<double>(), 23.473, 0.05);
  EXPECT_NEAR(modules["L6I"]["current"].get<double>(), 124.265, 0.05);
  config.set("full_scale_rates_hz={}");
  EXPECT_ERROR(simulated_network(config), Error, "give the rate of 'L23E' in full_scale_rates_hz");
  const Workspace here;
  here.expect_refusal("simulate cuba --set scale=0.5", "can be scaled");
  const std::string brunel = "simulate brunel --set scale=0.1 --set ";
  here.expect_refusal(brunel + "network.modules.outside.start=300", "starts or stops");
  here.expect_refusal(brunel + "network.modules.inhibition.in_degree=4", "would be 0.4");
  here.expect_refusal(brunel + "'rules=[{type: STDP}]'", "rates and bounds cannot be scaled");
}

TEST(StandardModels, StateThatStopsBeingFiniteEndsTheRunAtItsStep) {
  const Workspace here;
  here.write("hh.yaml", R"(network:
  type: Network
  dt: 0.2
  modules:
    fine: {type: LIF, shape: 2}
    hh: {type: HodgkinHuxley, shape: 3}
    drive: {type: CurrentSource, to: hh, amplitude: 10}
    volt: {type: StateMonitor, from: hh}
)");
  const auto net = module_types().create(simulated_network(Config(here / "hh.yaml")));
  int64_t step = 0;
  for (; step < 500; ++step) {
    net->run({}, {}, int64_t{1});
    if (!find_module(*net, "hh").as<NeuronImpl>()->voltage().isfinite().all().item<bool>()) break;
  }
  const Outcome outcome = here.snn("simulate hh.yaml --steps 500 --out run");
  EXPECT_EQ(outcome.status, 1);
  EXPECT_THAT(outcome.err,
              testing::HasSubstr(concat("'hh' became NaN or infinite in step ", step, ";")));
  EXPECT_FALSE(exists(here / "run/last.pt"));
}

TEST(StandardModels, AreWiredOnADeviceToo) {
  const Workspace here;
  const std::string model = "simulate microcircuit --set scale=0.02 --steps 20 --out ";
  here.json(model + "cpu");
  const Outcome outcome = shell(concat(
      "export ASAN_OPTIONS=$ASAN_OPTIONS:verify_asan_link_order=0 LD_PRELOAD=",
      program("../lib/libstand_in.so"), "; ", here.command(model + "device --device standin")));
  ASSERT_EQ(outcome.status, 0) << outcome.err;
  const auto targets = [&](const char* file) {
    return read_value(here / file).at("state_dict").at("L4E_L4E.targets").tensor();
  };
  EXPECT_TRUE(targets("device/last.pt").equal(targets("cpu/last.pt")));
}

TEST(StandardModels, ARuleThatActsAtTheResetFindsItsSynapses) {
  const Workspace here;
  here.write("clamped.yaml", R"(rules: [{type: ClampAtReset, w_max: 0.25}]
network:
  type: Network
  modules:
    x: {type: Input, shape: 4}
    cells: {type: LIF, shape: 3}
    link: {type: Sparse, from: x, to: cells, probability: 1, weight: 0.5}
)");
  write_value(here / "x.npy", at::ones({5, 1, 4}));
  here.json("simulate clamped.yaml --input x.npy --out run");
  const Tensor weights =
      read_value(here / "run/last.pt").at("state_dict").at("link.weight").tensor();
  EXPECT_TRUE(weights.equal(at::full({12}, 0.25)));
}

TEST(StandardModels, AWarmUpIsKeptAndCannotChangeOnceItIsOver) {
  const Workspace here;
  const std::string kept = "simulate cuba --set warmup=30 --out kept ";
  here.json(kept + "--steps 50 --warmup 80");
  EXPECT_EQ(here.json(kept + "--steps 100 --resume")["measured_from_step"], 80);
  here.expect_refusal(kept + "--steps 200 --resume --set warmup=40", "warmup: was 80, now 40");

  EXPECT_EQ(here.json("simulate cuba --steps 50 --warmup 80 --out run")["measured_from_step"], 0);
  EXPECT_EQ(
      here.json("simulate cuba --steps 200 --warmup 90 --resume --out run")["measured_from_step"],
      90);
  EXPECT_EQ(here.json("simulate cuba --steps 300 --resume --out run")["measured_from_step"], 90);
  here.expect_refusal("simulate cuba --steps 400 --warmup 10 --resume --out run",
                      "warmup: was 90, now 10");
}

#ifdef SNN_WITH_MPI

TEST(StandardModels, SavedOnThreeProcessesAndResumedOnTwoTheyGiveAnUnbrokenRun) {
  const Workspace here;
  const std::string plastic = "plastic_cuba --set rules.0.dendritic_delay_ms=0.1";
  const std::string depressing = "cuba --set network.modules.excitation.short_term.use=0.3";
  for (const std::string& model :
       {std::string("microcircuit --set scale=0.1"), plastic, depressing,
        std::string("brunel --set scale=0.1 --distribution round_robin")}) {
    const auto run = [&](int ranks, const std::string& more) {
      const Outcome outcome =
          shell(concat(mpirun(ranks), program("snn"), " simulate --json --threads 1 --warmup 100 ",
                       model, " --out ", here.path(), "/", more));
      EXPECT_EQ(outcome.status, 0) << outcome.err;
      auto result = nlohmann::json::parse(outcome.out);
      for (const char* key : {"simulated_s_per_s", "out", "ranks"}) result.erase(key);
      return result;
    };
    const auto unbroken = run(1, "one --steps 1500 --overwrite");
    run(3, "many --steps 733 --overwrite");
    EXPECT_EQ(run(2, "many --steps 1500 --resume"), unbroken) << model;
    EXPECT_GT(unbroken["spikes"], 100) << model;
  }
}

TEST(StandardModels, ARunOnTwoHostsSurvivesTheLossOfOne) {
  if (shell("unshare --map-root-user --net ip link add one type veth peer name two").status != 0)
    GTEST_SKIP() << "needs the right to make network namespaces";
  const Workspace here;
  const std::string model = "simulate microcircuit --set scale=0.05 --warmup 0 ";
  const auto rank =
      here.write("rank", concat("cd ", here.path(), " && echo $$ >$(hostname).pid && exec ",
                                program("snn"), " ", model, "--threads 1 --json --out run \"$@\""));
  const std::string on_two_hosts =
      concat("exec ", source("tests/apps/two_hosts"), " sh ", rank, " ");
  Background first(on_two_hosts + "--steps 10000000 --checkpoint-every 300");
  ASSERT_TRUE(first.reaches([&] { return exists(here / "run/last.pt"); })) << first.output();
  ASSERT_EQ(kill(std::stoi(contents(here / "host2.pid")), SIGKILL), 0);
  EXPECT_NE(first.wait(), 0);

  const auto saved = read_value(here / "run/last.pt").at("state").at("L4E.clock").tensor()[2];
  const std::string steps = concat("--steps ", saved.item<int64_t>() + 500);
  const Outcome resumed = shell(on_two_hosts + steps + " --resume");
  ASSERT_EQ(resumed.status, 0) << resumed.err;
  const auto unbroken = here.json(model + steps + " --out unbroken");
  EXPECT_EQ(nlohmann::json::parse(resumed.out)["state_hash"], unbroken["state_hash"]);
  EXPECT_GT(unbroken["spikes"], 100);
  EXPECT_TRUE(contents(here / "run/monitor_L4E_spikes.csv") ==
              contents(here / "unbroken/monitor_L4E_spikes.csv"));
}

#endif

}  // namespace
}  // namespace snn::test
