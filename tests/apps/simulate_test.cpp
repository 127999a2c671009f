#include "mpirun.h"
#include "networks.h"
#include "snn/io/checkpoint.h"

namespace snn::test {
namespace {

namespace fs = std::filesystem;

// `snn simulate` on so many processes; more than one run under mpirun, on loopback.
Outcome launch(int ranks, const std::string& arguments) {
  return shell(concat(ranks > 1 ? mpirun(ranks) : "", program("snn"),
                      " simulate --json --threads 1 ", arguments));
}

Description simulate(int ranks, const std::string& arguments) {
  const Outcome outcome = launch(ranks, arguments);
  EXPECT_EQ(outcome.status, 0) << outcome.err;
  return outcome.status == 0 ? Description::parse(outcome.out)
                             : Description{{"state_hash", outcome.err}};
}

TEST(Simulate, CubaFiresAtTheRateOfBrian2AndCobaSustainsItself) {
  const TempDir out;
  const auto cuba = simulate(1, concat("cuba --steps 10000 --out ", out / "cuba"));
  EXPECT_NEAR(cuba["rate_hz"].get<double>(), 5.7, 0.57);
  EXPECT_EQ(std::ranges::count(contents(out / "cuba/monitor_spikes.csv"), '\n'),
            cuba["spikes"].get<int64_t>() + 1);
  simulate(1, concat("coba --steps 3000 --format npy --out ", out / "coba"));
  EXPECT_GT(read_value(out / "coba/monitor_spikes.npy")
                .tensor()
                .select(1, 0)
                .ge(2900)
                .sum()
                .item<int64_t>(),
            100);
}

TEST(Simulate, RestoringTwiceWithSpikesInFlightGivesOneRaster) {
  const TempDir out;
  simulate(1, concat("plastic_cuba --steps 333 --out ", out.path()));
  const Model model = load_checkpoint(out / "last.pt");
  EXPECT_GT(read_value(out / "last.pt").at("state").at("ee.in_flight").tensor().sum().item<float>(),
            0);
  const Tensor first = model.network->run(200);
  model.checkpoint().load(out / "last.pt");
  EXPECT_GT(first.sum().item<float>(), 0);
  EXPECT_TRUE(same(model.network->run(200), first));
}

TEST(Simulate, TakesAndGivesArraysAcrossAResume) {
  const TempDir out;
  const auto config = out.write("net.yaml", "network: {type: LI, decay: 0.5}\n");
  write_value(out / "x.npy", torch::ones({4, 2, 3}));
  const auto arguments = concat(config, " --input ", out / "x.npy", " --output ", out / "y.npy",
                                " --out ", out / "run");
  simulate(1, arguments + " --steps 2");
  EXPECT_THAT(launch(1, arguments).err, testing::HasSubstr("--resume"));
  simulate(1, arguments + " --resume");
  EXPECT_TRUE(same(read_value(out / "y.npy").tensor(),
                   torch::tensor({1.0, 1.5, 1.75, 1.875}).view({4, 1, 1}).expand({4, 2, 3})));
}

TEST(Simulate, TheRasterShowsEveryNeuronUnlessSpikesAreTooMany) {
  const TempDir out;
  const auto config = out.write("net.yaml", "network: {type: LIF}\n");
  const auto report_of = [&](const std::string& name, const Tensor& current) {
    write_value(out / "x.npy", current);
    simulate(1, concat(config, " --input ", out / "x.npy", " --out ", out / name));
    return contents(out / name / "report.html");
  };
  const auto marks_in = [](const std::string& report) {
    int count = 0;
    for (size_t at = 0; (at = report.find("v-1", at)) != std::string::npos; ++at) ++count;
    return count;
  };
  const Tensor current = torch::zeros({8, 1, 5120});
  current.select(2, 7).fill_(100);
  const std::string one = report_of("one", current);
  EXPECT_THAT(one, testing::HasSubstr("Spikes of 5120 neurons"));
  EXPECT_EQ(marks_in(one), 8);
  const std::string all = report_of("all", current.fill_(100));
  EXPECT_THAT(all, testing::HasSubstr("Spikes of 512 neurons"));
  EXPECT_EQ(marks_in(all), 8 * 512);
}

TEST(Examples, DoWhatTheySay) {
  const auto neuron = shell(program("example_own_neuron"));
  EXPECT_THAT(neuron.out,
              testing::ContainsRegex(
                  "10 Hz: 0 spikes\n20 Hz: [1-9][0-9]* spikes\n40 Hz: 0 spikes\npath: fused"));
  EXPECT_THAT(shell(program("example_own_rule")).out,
              testing::ContainsRegex("from 15 s: (8|9|10|11|12)[. ]"));
  EXPECT_EQ(shell(program("example_xor")).status, 0);
  EXPECT_EQ(shell(concat(program("example_cart_pole"), " 0 150")).status, 0);
  EXPECT_EQ(shell(concat(program("example_cart_pole"), " 0 0")).status, 1);  // untaught, it falls
  EXPECT_THAT(shell(program("example_own_module")).out,
              testing::ContainsRegex("\n[78][0-9][0-9] spikes; the target is 800\n$"));
  // Predicting the mean scores 21.7. Rounding alone moves a single start between 7 and 22.
  const auto series = snn::test::fixture("mackey_glass/mg_17.npy");
  const auto continued = shell(snn::concat(program("example_mackey_glass"), " ", series, " 0 8"));
  EXPECT_LT(std::stod(continued.out.substr(std::strlen("sMAPE "))), 18);
}

#ifdef SNN_WITH_MPI

TEST(Distributed, AnyRankCountGivesOneStateAndOneRasterAcrossRestarts) {
  for (const std::string dt : {"0.1", "0.025"}) {
    const double gain = 5 / std::stod(dt);
    const TempDir out;
    const auto model = concat(
        "plastic_cuba --set network.dt=", dt, " --set network.modules.excitatory.input_gain=", gain,
        " --set network.modules.inhibitory.input_gain=", gain, " --out ", out.path().string(), "/");
    const auto expected = simulate(1, model + "one --steps 700");
    EXPECT_GT(expected["spikes"], 100);
    const auto expect_same = [&](const Description& result, const std::string& name) {
      EXPECT_EQ(result["state_hash"], expected["state_hash"]) << name << " at dt " << dt;
      EXPECT_TRUE(contents(out / name / "monitor_spikes.csv") ==
                  contents(out / "one/monitor_spikes.csv"))
          << name;
    };
    for (const int ranks : {2, 3, 4}) {
      for (const std::string distribution : {"block", "round_robin"}) {
        const auto name = concat(distribution, ranks);
        expect_same(
            simulate(ranks, concat(model, name, " --steps 700 --distribution ", distribution)),
            name);
      }
    }
    for (const auto& [before, after] : {std::pair(1, 3), std::pair(4, 2), std::pair(3, 1)}) {
      const auto name = concat(before, "to", after);
      simulate(before, model + name + " --steps 431 --distribution round_robin");
      expect_same(simulate(after, model + name + " --steps 700 --resume"), name);
    }
  }
}

TEST(Distributed, DenseNetworksWithNormalisationSplitEvenPastTheirSize) {
  const TempDir out;
  write_value(out / "x.npy", torch::rand({1, 1, 784}).pow(6).repeat({300, 1, 1}));
  const auto model = concat(
      "mnist_stdp --set network.modules.excitatory.shape=3 --set "
      "network.modules.inhibitory.shape=3 ",
      "--set rules.0.normalize_every=50 --input ", out / "x.npy", " --out ", out.path().string(),
      "/");
  const auto expected = simulate(1, concat(model, "one --output ", out / "one.npy"));
  EXPECT_GT(expected["spikes"], 0);
  simulate(4, concat(model, "many --steps 120 --output ", out / "many.npy"));
  EXPECT_EQ(simulate(2, concat(model, "many --resume --output ", out / "many.npy"))["state_hash"],
            expected["state_hash"]);
  EXPECT_TRUE(contents(out / "many.npy") == contents(out / "one.npy"));

  ASSERT_EQ(run_snn(concat("convert ", out / "many/last.pt", " ", out / "merged.pt")).status, 0);
  const auto weight = [](const fs::path& file) {
    return read_value(file).at("state_dict").at("input.weight").tensor();
  };
  EXPECT_TRUE(same(weight(out / "merged.pt"), weight(out / "one/last.pt")));
  EXPECT_THAT(run_snn(concat("inspect --json ", out / "many/last.pt")).out,
              testing::HasSubstr("state_dict.input.weight"));
}

TEST(Distributed, FaultsAreNamedOnceAndTheLastCheckpointSurvives) {
  const TempDir out;
  const auto model = concat("plastic_cuba --out ", out.path());
  const auto expect_failure = [&](const std::string& arguments, const std::string& message) {
    const Outcome outcome = launch(2, arguments);
    EXPECT_EQ(outcome.status, 2) << outcome.err;
    EXPECT_THAT(outcome.err, testing::HasSubstr(message));
    EXPECT_EQ(outcome.err.find("snn: "), outcome.err.rfind("snn: ")) << outcome.err;
  };
  simulate(2, model + " --steps 50");
  std::vector<fs::path> shards(fs::directory_iterator(out / "last.pt.shards"), {});
  std::ranges::sort(shards);
  ASSERT_EQ(shards.size(), 2);
  const std::string whole = contents(shards[1]), resume = model + " --steps 60 --resume";
  const std::string name = "last.pt.shards/" + shards[1].filename().string();
  fs::remove(shards[1]);
  expect_failure(resume, shards[1].filename());
  out.write(name, contents(shards[0]));
  expect_failure(resume, "stale");
  std::string damaged = whole;
  damaged[damaged.size() / 2] ^= 1;
  out.write(name, damaged);
  expect_failure(resume, "checksum");
  out.write(name, whole);
  expect_failure(resume + " --set network.modules.ee.weight=1", "different network");
  expect_failure(resume + " --set network.modules.excitatory.winner_take_all=true",
                 "layer 'excitatory' (CubaLIF) cannot be divided");

  // What a rank leaves when it is killed in a save: new shards, and no new manifest.
  out.write("last.pt.shards/0123-1-0.pt.partial", whole.substr(0, 100));
  EXPECT_EQ(simulate(2, resume)["steps"], 60);
  EXPECT_EQ(std::distance(fs::directory_iterator(out / "last.pt.shards"), {}), 2);
}

#endif

}  // namespace
}  // namespace snn::test
