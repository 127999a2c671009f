// What a simulation may and may not do to the results in its folder, and to its output file.
#include <torch/types.h>

#include <ctime>

#include "io/moments.h"
#include "snn/io/network_files.h"
#include "snn/io/simulation.h"
#include "workspace.h"

namespace snn::test {
namespace {

namespace fs = std::filesystem;

class SimulationResults : public testing::Test {
 protected:
  Description run(const SimulationRunOptions& options, const std::vector<std::string>& changes = {},
                  const RunContext& context = {}) const {
    Config config(dir_ / "cells.yaml");
    for (const auto& change : changes) config.set(change);
    return simulate(config, options, context);
  }
  SimulationRunOptions fresh() const { return SimulationRunOptions().out(dir_ / "run"); }
  SimulationRunOptions resumed() const { return fresh().resume(true).steps(2000); }

  Workspace dir_;
  std::string output_ = dir_ / "y.npy";
  Warnings warnings_;
};

TEST_F(SimulationResults, ResumingNamesWhatDiffers) {
  run(fresh().output(output_));
  const auto before = files_in(dir_.path());
  const auto options = resumed().output(output_);
  EXPECT_ERROR(run(options, {"rules.0.a_plus=0.5"}), Error, "rules.0.a_plus: was 0.002, now 0.5");
  EXPECT_ERROR(run(options, {"rules=[]"}), Error, "different rules");
  EXPECT_ERROR(run(options, {"rules.0.a_plus=.inf"}), Error, "finite");
  EXPECT_ERROR(run(options, {"seed=1"}), Error, "seed: was 0, now 1");
  EXPECT_ERROR(run(options, {"network.modules.cells.tau=9"}), Error,
               "tau: was 20.0, now 9.0); undo the change");
  EXPECT_ERROR(run(options, {"network.dt=0.2"}), Error, "dt: was 0.1, now 0.2); undo the change");
  EXPECT_ERROR(run(resumed().output(output_).format("npy")), Error, "--format: was csv, now npy");
  EXPECT_ERROR(run(resumed()), Error, "--output: was y.npy, now unset");
  EXPECT_ERROR(run(resumed().output(output_).steps(10)), Error, "1500 steps already");
  run(resumed().output(output_).steps(1500));
  EXPECT_TRUE(files_in(dir_.path()) == before);
}

TEST_F(SimulationResults, AnOutputFileThatTheRunDidNotWriteIsLeftAlone) {
  dir_.write("y.npy", "mine");
  EXPECT_ERROR(run(resumed().output(output_)), Error, "this run did not write it");
  run(fresh());
  EXPECT_ERROR(run(resumed().output(output_)), Error, "this run did not write it");
  EXPECT_EQ(contents(output_), "mine");

  fs::remove(output_);
  run(resumed().output(output_));
  EXPECT_THAT(warnings_.text(), testing::HasSubstr("y.npy will start at step 1500"));
  run(SimulationRunOptions().out(dir_ / "other").output(output_).overwrite(true));
  const std::string others = contents(output_);
  EXPECT_ERROR(run(resumed().output(output_).steps(2100)), Error,
               "not the file that the run wrote");
  EXPECT_TRUE(contents(output_) == others);
}

TEST_F(SimulationResults, AnOlderCopyOfARunDoesNotCutItsOutput) {
  run(fresh().output(output_));
  fs::copy(dir_ / "run", dir_ / "copy");
  const auto saved_size = fs::file_size(output_);
  const RunContext failing{.on_progress = [](const RunProgress& now) {
    if (now.done > 1500) throw RunError("the power failed");
  }};
  EXPECT_ERROR(run(resumed().output(output_), {}, failing), RunError, "power");
  run(resumed().output(output_));
  const std::string whole = contents(output_);
  const auto from_copy = resumed().output(output_).out(dir_ / "copy");
  EXPECT_ERROR(run(from_copy), FileError, concat("cut it to ", saved_size, " bytes"));
  EXPECT_TRUE(contents(output_) == whole);
  fs::resize_file(output_, saved_size);
  run(from_copy);
  EXPECT_TRUE(contents(output_) == whole);
}

TEST_F(SimulationResults, FilesOfAnyNameResume) {
  const std::string monitor = "network.modules.a\\x41={type: SpikeMonitor, from: cells}";
  run(fresh().output(dir_ / "n\xE9.npy"), {monitor});
  EXPECT_EQ(run(resumed().output(dir_ / "n\xE9.npy"), {monitor})["steps"], 2000);
}

TEST_F(SimulationResults, AnInfiniteWeightIsRefused) {
  EXPECT_ERROR(run(fresh(), {"network.modules.drive.weight=1e39"}), Error,
               "'drive.weight' is NaN or infinite");
  EXPECT_FALSE(exists(dir_ / "run"));
}

TEST_F(SimulationResults, ASecondRunIsKeptOutOfTheFolderAndTheOutput) {
  run(fresh().output(output_), {}, {.on_start = [&](const fs::path& /*folder*/) {
        EXPECT_ERROR(run(resumed()), Error, "run is in use by another run");
        EXPECT_ERROR(run(SimulationRunOptions().out(dir_ / "other").output(output_)), Error,
                     "y.npy is in use by another run");
      }});
  EXPECT_FALSE(exists(dir_ / "other"));
}

TEST_F(SimulationResults, WithoutItsCheckpointOldRecordsAreSetAside) {
  run(fresh());
  fs::remove(dir_ / "run/last.pt");
  const auto before = files_in(dir_ / "run");
  ASSERT_TRUE(before.contains("monitor_rate.csv"));
  run(resumed().steps(100));
  EXPECT_FALSE(exists(dir_ / "run/monitor_rate.csv"));  // its first window is not yet full
  EXPECT_TRUE(files_in(dir_ / "run/earlier") == before);
}

TEST_F(SimulationResults, AKillWhileOverwritingLeavesOneRunWhole) {
  const auto into = [](const fs::path& root) {
    return SimulationRunOptions().out(root / "run").output(root / "y.npy").format("npy");
  };
  const auto records = [](const fs::path& root) {
    return contents(root / "y.npy") + contents(root / "run/monitor_spikes.npy") +
           contents(root / "run/monitor_rate.npy");
  };
  const fs::path root = dir_ / "root";
  run(into(root));
  const std::string old_records = records(root);
  const auto moments =
      moments_of(root, [&] { run(into(root).overwrite(true).checkpoint_every(1100), {"seed=7"}); });
  std::set<bool> outcomes;
  for (const auto& moment : moments) {
    try {
      run(into(moment->path()).resume(true));
      EXPECT_TRUE(records(moment->path()) == old_records);
      outcomes.insert(false);
    } catch (const Error&) {
      run(into(moment->path()).resume(true), {"seed=7"});
      EXPECT_TRUE(records(moment->path()) == records(root));
      outcomes.insert(true);
    }
  }
  EXPECT_EQ(outcomes.size(), 2U);
}

TEST_F(SimulationResults, RecordsPastTheCheckpointAreCutOffEvenIfNoneFollow) {
  const auto options = fresh().format("npy").checkpoint_every(700).steps(2000);
  const RunContext failing{.on_progress = [](const RunProgress& now) {
    if (now.done >= 1000) throw RunError("the power failed");
  }};
  EXPECT_ERROR(run(options, {}, failing), RunError, "power");
  run(resumed().format("npy").steps(700));
  run(SimulationRunOptions().out(dir_ / "whole").format("npy").steps(700));
  for (const char* name : {"monitor_rate.npy", "monitor_spikes.npy"})
    EXPECT_TRUE(contents(dir_ / "run" / name) == contents(dir_ / "whole" / name)) << name;
}

TEST_F(SimulationResults, ResumingNeedsTheSameInputSoFarAndTheSameModel) {
  const auto layer = [](int seed) {
    torch::manual_seed(seed);
    return Model{
        module_types().create({{"type", "Linear"}, {"in_features", 2}, {"out_features", 2}})};
  };
  const auto feed = [&](const Model& model, const Tensor& input) {
    write_value(dir_ / "x.npy", input);
    return simulate(model, "layer", fresh().resume(true).input(dir_ / "x.npy"))["steps"];
  };
  const Tensor input = torch::rand({9, 1, 2});
  feed(layer(0), input.slice(0, 0, 4));
  EXPECT_ERROR(feed(layer(0), input.flip(0)), Error, "first 4 steps of --input are not the same");
  EXPECT_ERROR(feed(layer(1), input), Error, "other weights");
  EXPECT_EQ(feed(load_model(dir_ / "run/last.pt"), input.slice(0, 0, 6)), 6);
  EXPECT_EQ(feed(layer(0), input), 9);
}

// A block of 1,000 steps would update two billion weights.
TEST_F(SimulationResults, ManyPopulationsCostNoSquare) {
  const auto processor_time = [&](int populations) {
    std::string config = "steps: 1\nnetwork:\n type: Network\n modules:\n";
    config += "  p0: {type: PoissonSource, neurons: 10, rate: 200}\n";
    for (int k = 1; k <= populations; ++k) {
      config += concat("  p", k, ": {type: LIF, shape: 10}\n  w", k, ": {type: Sparse, from: p",
                       k - 1, ", to: p", k, ", in_degree: 3, weight: 0.5, delay: 1}\n");
    }
    dir_.write("cells.yaml", config);
    const std::clock_t start = std::clock();
    run(fresh().overwrite(true));
    return std::clock() - start;
  };
  const std::clock_t few = processor_time(250);
  EXPECT_LT(processor_time(2000), 24 * few);  // 8 times if linear, and 64 if square
}

TEST_F(SimulationResults, ASlowNetworkIsAskedToStopWithinABlock) {
  const auto slow =
      "network={type: Network, modules: {s: {type: PoissonSource, neurons: 1500, rate: 200}, "
      "c: {type: LIF, shape: 1500}, w: {type: Linear, from: s, to: c, weight: 0.001}}}";
  int polls = 0;
  const Description result = run(fresh(), {slow, "rules=[{type: STDP, w_min: 0, w_max: 0.002}]"},
                                 {.should_stop = [&] { return ++polls > 1; }});
  EXPECT_LT(result["steps"], 1000);
}

}  // namespace
}  // namespace snn::test
