// Simulation runs through the library, without the command.
#include "snn/io/simulation.h"

#include <torch/types.h>

#include "snn/learning/bptt.h"
#include "snn/modules/layer.h"
#include "snn/modules/linear.h"
#include "snn/modules/neurons.h"
#include "support.h"

namespace snn {
namespace {

TEST(SimulationRuns, AStoppedRunResumesExactly) {
  const test::TempDir dir;
  const Config config(dir.write("cells.yaml", R"(steps: 2500
network:
  type: Network
  modules:
    noise: {type: PoissonSource, neurons: 4, rate: 300}
    cells: {type: LIF, shape: 4, from: noise}
    spikes: {type: SpikeMonitor, from: cells}
)"));
  const Description whole = simulate(config, SimulationRunOptions().out(dir / "whole"));
  EXPECT_EQ(whole["steps"], 2500);
  EXPECT_GT(whole["spikes"], 0);

  int64_t done = 0;
  const auto options = SimulationRunOptions().out(dir / "run").resume(true);
  const RunContext context{.on_progress = [&](const RunProgress& now) { done = now.done; },
                           .should_stop = [&] { return done > 0; }};
  EXPECT_THAT(simulate(config, options, context)["steps"].get<int>(),
              testing::AllOf(testing::Gt(0), testing::Le(1000)));
  const Description resumed = simulate(config, options);
  EXPECT_EQ(resumed["state_hash"], whole["state_hash"]);
  EXPECT_EQ(resumed["spikes"], whole["spikes"]);
  EXPECT_EQ(test::contents(dir / "run/monitor_spikes.csv"),
            test::contents(dir / "whole/monitor_spikes.csv"));
  EXPECT_TRUE(exists(dir / "run/report.html"));
}

TEST(SimulationRuns, TheCallersNetworkEndsInTheSavedState) {
  const test::TempDir dir;
  LIF cells(LIFOptions(3).current(0.4));
  cells->run(7);  // these spikes are not the run's
  const auto twin = std::dynamic_pointer_cast<Module>(cells->clone());
  const auto options = SimulationRunOptions().out(dir / "run").steps(20).output(dir / "y.npy");
  const Description result = simulate(Model{cells.ptr()}, "cells", options);
  const Tensor expected = twin->run(20);
  EXPECT_TRUE(read_value(dir / "y.npy").tensor().equal(expected));
  EXPECT_EQ(result["spikes"], expected.sum().item<int64_t>());
  EXPECT_EQ(cells->clock().step, 27);
}

TEST(SimulationRuns, AGradientRuleIsOffOnlyDuringTheRun) {
  const test::TempDir dir;
  Layer net(Linear(2, 2), LIF(2));
  const auto bptt = std::make_shared<BPTT>(net);
  write_value(dir / "x.npy", torch::ones({5, 1, 2}));
  bool learned = true;
  simulate(Model{net.ptr(), {bptt}}, "net",
           SimulationRunOptions().out(dir / "run").input(dir / "x.npy"),
           {.on_progress = [&](const RunProgress& /*now*/) { learned = bptt->learning(); }});
  EXPECT_FALSE(learned);
  EXPECT_TRUE(bptt->learning());
}

TEST(SimulationRuns, BadOptionsAreRefusedBeforeTheFolderIsTouched) {
  const test::TempDir dir;
  const auto run = [&](SimulationRunOptions options) {
    simulate(Model{LIF(1).ptr()}, "cell", options.out(dir / "run"));
  };
  EXPECT_ERROR(run({}), Error, "how long");
  EXPECT_ERROR(run(SimulationRunOptions().steps(1).format("tsv")), OptionError, "format");
  EXPECT_ERROR(run(SimulationRunOptions().steps(1).checkpoint_every(0)), OptionError, "every");
  EXPECT_ERROR(run(SimulationRunOptions().steps(1).output("y.csv")), Error, ".npy");
  EXPECT_FALSE(exists(dir / "run"));
}

}  // namespace
}  // namespace snn
