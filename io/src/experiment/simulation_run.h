#pragma once

#include "experiment/simulation_identity.h"
#include "experiment/simulation_records.h"
#include "experiment/spike_statistics.h"

namespace snn {

/// A simulation with its run folder. All calls are collective.
class SimulationRun {
 public:
  /// Where the model comes from.
  struct Source {
    /// Names the default folder.
    std::string name;
    /// Of a config; a model that was given whole is known by its weights instead.
    std::optional<int64_t> seed = {};
    /// Applies if neither the options nor the input give a length.
    std::optional<int64_t> steps = {};
    /// Applies unless the options give one.
    int64_t warmup = 0;
    /// Makes the synapses that the model has put off. A run that resumes loads them instead.
    std::function<void()> wire = {};
  };

  /// Checks the options and the input, and then takes the folder. `options` and `context` must
  /// outlive it.
  SimulationRun(Model model, const Source& source, const SimulationRunOptions& options,
                const RunContext& context);

  /// Starts or resumes, simulates, saves and reports. On one process, the report runs the network
  /// beyond the saved state in order to plot single neurons.
  Description execute();
  /// Returns the network to the saved state.
  void undo_report() const { model_.checkpoint().load(run_.last_checkpoint()); }

 private:
  /// A population that fires by its own dynamics, unlike inputs and stimuli.
  struct Population {
    std::string path;
    Module* module;
    Module::Activity counted;
    int64_t spikes = 0, neuron_steps = 0;  // of all ranks, since `measured_from_`
    std::unique_ptr<SpikeStatistics> statistics = std::make_unique<SpikeStatistics>(*module);
  };

  std::string position() const { return concat(steps_, " steps"); }
  void save();
  void load(const std::filesystem::path& file);
  /// Returns the simulated seconds per second, not counting checkpoints or a finished warm-up.
  double run_to_end();
  void advance(int64_t count);
  void expect_finite_state() const;
  void count_spikes();
  void end_warmup();
  Description result(const std::vector<SpikeStatistics::Summary>& summaries) const;
  double hertz(int64_t spikes, int64_t neuron_steps) const;

  Model model_;
  const SimulationRunOptions& options_;
  Tensor input_;  // [T, B, ...], or undefined
  int64_t total_steps_, warmup_, config_warmup_;
  std::function<void()> wire_;
  Run run_;
  SimulationIdentity identity_;
  SimulationRecords records_;
  int64_t steps_ = 0, measured_from_ = 0;
  std::vector<Population> populations_;
  Description rates_ = Description::array();  // rows of [step, mean rate, Unix time]
};

}  // namespace snn
