#pragma once

#include "experiment/recorder.h"
#include "experiment/run.h"
#include "snn/io/simulation.h"
#include "snn/modules/monitors.h"

namespace snn {

/// A simulation with its run folder. All calls are collective.
class SimulationRun {
 public:
  /// Checks the options and the input, and then takes the folder. `default_steps` applies if
  /// neither gives a length. `options` and `context` must outlive it.
  SimulationRun(Model model, const std::string& name, std::optional<int64_t> default_steps,
                const SimulationRunOptions& options, const RunContext& context);

  /// Starts or resumes, simulates, saves and reports. On one process, the report runs the network
  /// beyond the saved state in order to plot single neurons.
  Description execute();
  /// Returns the network to the saved state.
  void undo_report() const { checkpoint_.load(run_.last_checkpoint()); }

 private:
  std::string position() const { return concat(steps_, " steps"); }
  void save() const { checkpoint_.save(run_.last_checkpoint()); }
  /// Returns the seconds that it took, not counting checkpoints.
  double run_to_end();
  void advance(int64_t count);
  Description result() const;
  void report(const RunFolder& folder, const Description& result);
  double hertz(int64_t spikes, int64_t neuron_steps) const;
  void count_spikes();
  void write(const std::string& path, Monitor& monitor);

  Model model_;
  const SimulationRunOptions& options_;
  Tensor input_;  // [T, B, ...], or undefined
  int64_t total_steps_;
  Run run_;
  Checkpoint checkpoint_ = model_.checkpoint();
  Recorder recorder_;
  int64_t steps_ = 0;
  Description totals_ = Description::object();  // by population: [spikes, neurons * steps]
  Description rates_ = Description::array();    // rows of [step, mean rate, Unix time]
  std::map<std::string, Module::Activity> counted_;
  Tensor raster_;  // the first spikes of the first monitor
};

}  // namespace snn
