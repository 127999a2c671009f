// Opt-in: snn/snn.h leaves this header out, since programs may have names like these of their own.
#pragma once

#include "snn/io/checkpoint.h"
#include "snn/io/config.h"
#include "snn/io/run.h"

namespace snn {

struct SimulationRunOptions : RunOptions<SimulationRunOptions> {
  Option<std::optional<int64_t>> steps{
      this, "steps", unset,
      "total steps, those before a resume included; default: the input's, or else the config's",
      at_least(0)};
  Option<std::optional<int64_t>> warmup{
      this, "warmup", unset,
      "first steps that the rates and other figures leave out; default: the config's", at_least(0)};
  Option<std::string> input{this, "input", "", "a .npy file [T, B, ...], fed as a new sample"};
  Option<std::string> output{this, "output", "", "a .npy file to write the output [T, B, ...] to"};
  Option<std::string> format{this, "format", "csv", "file format of the monitors' records",
                             one_of({"csv", "npy"})};
  Option<std::string> distribution{this, "distribution", "block",
                                   "how neurons are partitioned among processes",
                                   one_of({"block", "round_robin"})};
};

/// Runs a config's network with its local rules, and writes a checkpoint, the monitors' records
/// and a report into a run folder. Returns what `snn simulate --json` prints.
///
///     double rate = simulate(Config("cuba.yaml"), SimulationRunOptions().steps(2000))["rate_hz"];
Description simulate(const Config& config, const SimulationRunOptions& options = {},
                     const RunContext& context = {});

/// The description of the network that `simulate` builds from a config, at the config's `scale`.
Description simulated_network(const Config& config);

/// Simulates a model that you have built or loaded. `name` names the default run folder.
///
/// Rules that need a loss, the optimiser and the schedule are left out. The network is made
/// `exact`, is put into eval mode if it has no local rules, and ends in the state of `last.pt`. On
/// several ranks, unless it has been through `distribute`, a partitioned copy runs in its place.
Description simulate(Model model, const std::string& name, const SimulationRunOptions& options = {},
                     const RunContext& context = {});

}  // namespace snn
