#pragma once

#include <nlohmann/json.hpp>
#include <random>

#include "snn/core/error.h"
#include "support.h"

namespace snn::test {

/// The content of every file in a folder, by its path from there.
inline std::map<std::string, std::string> files_in(const std::filesystem::path& folder) {
  std::map<std::string, std::string> files;
  for (const auto& entry : std::filesystem::recursive_directory_iterator(folder)) {
    if (entry.is_regular_file())
      files[entry.path().lexically_relative(folder)] = contents(entry.path());
  }
  return files;
}

/// A folder with a small data set of recordings and `tiny.yaml`, a config that learns it; and
/// `cells.yaml`, a small simulation.
class Workspace : public TempDir {
 public:
  Workspace() {
    std::mt19937 random(1);
    for (int n = 0; n < 120; ++n) {
      std::string events = "t,x,y,p\n";
      for (int t = 0; t < 40; ++t) {  // most events are in the row of the class
        events += concat(100 * t, ",", random() % 4, ",", t % 3 ? n % 3 : random() % 4, ",1\n");
      }
      write(concat("bars/", std::array{"<b>top", "middle", "low"}[n % 3], "/", n, ".csv"), events);
    }
    write("tiny.yaml", R"(data:
  path: bars
  format: {type: EventFolder, sensor: [4, 4]}
  transforms: [{type: Frames, steps: 5}, {type: RandomNoise, level: 0.1}, {type: Flatten}]
  batch_size: 8
network:
  type: Sequential
  layers:
    - {type: PoissonEncoder, gain: 0.7}
    - type: Layer
      name: hidden
      connection: {type: Linear, in_features: 32, out_features: 20}
      neuron: {type: LIF, decay: 0.9}
    - type: Layer
      connection: {type: Linear, in_features: 20, out_features: 3}
      neuron: {type: LI}
rules: [{type: BPTT}]
loss: {type: CrossEntropy}
optimizer: {type: Adam, lr: 0.02}
schedule: {type: ExponentialLR, gamma: 0.98}
train: {epochs: 3}
)");
    write("cells.yaml", R"(steps: 1500
network:
  type: Network
  dt: 0.1
  output: cells
  modules:
    noise: {type: PoissonSource, neurons: 30, rate: 300}
    cells: {type: LIF, shape: 8, tau: 20}
    drive: {type: Sparse, from: noise, to: cells, in_degree: 8, weight: 0.1, delay: 2}
    spikes: {type: SpikeMonitor, from: cells}
    rate: {type: RateMonitor, from: cells, window: 130}
rules: [{type: STDP, connection: drive, a_plus: 0.002, w_min: 0, w_max: 0.2}]
)");
  }

  /// The shell words that run `snn` in this folder.
  std::string command(const std::string& arguments) const {
    return concat("cd ", path(), " && exec ", program("snn"), " ", arguments, " --threads 1");
  }

  Outcome snn(const std::string& arguments) const { return shell(command(arguments)); }

  /// The result of a command that must succeed.
  nlohmann::json json(const std::string& arguments) const {
    const Outcome outcome = snn(arguments + " --json");
    if (outcome.status != 0) throw std::runtime_error(arguments + " failed: " + outcome.err);
    return nlohmann::json::parse(outcome.out);
  }

  void expect_refusal(const std::string& arguments, const std::string& message) const {
    const Outcome outcome = snn(arguments);
    EXPECT_EQ(outcome.status, 2) << arguments;
    EXPECT_THAT(outcome.err, testing::HasSubstr(message));
    EXPECT_EQ(outcome.out, "");
  }
};

}  // namespace snn::test
