#pragma once

#include "recorder.h"
#include "run_folder.h"
#include "snn/core/communicator.h"
#include "snn/io/checkpoint.h"
#include "snn/modules/monitors.h"

namespace snn::app {

/// A simulation in progress, with its files. All ranks make the same calls, but for `report`.
class SimulationRun {
 public:
  /// `format` is the extension of the monitors' files.
  SimulationRun(Model model, std::shared_ptr<Communicator> ranks, std::filesystem::path folder,
                std::string format);

  int64_t steps() const { return steps_; }
  void save() const;
  void load() const;

  /// Runs `count` more steps, of `input` `[T, B, ...]` if that is defined.
  void advance(int64_t count, const Tensor& input, const std::string& output_file);
  Description result() const;
  /// Writes the report. On one process the network then runs on, unsaved, to show single neurons.
  void report(const RunFolder& folder, const Description& result, const Tensor& input);

 private:
  double hertz(int64_t spikes, int64_t neuron_steps) const;
  void count_spikes();
  void write(const std::string& path, Monitor& monitor);

  Model model_;
  std::shared_ptr<Communicator> ranks_;
  std::filesystem::path folder_;
  std::string format_;
  Checkpoint checkpoint_ = model_.checkpoint();
  Recorder recorder_;
  int64_t steps_ = 0;
  Description totals_ = Description::object();  // by population: spikes, and neurons times steps
  Description rates_ = Description::array();    // step, mean rate and time of day
  std::map<std::string, Module::Activity> counted_;
  Tensor raster_;  // the first spikes of the first monitor
};

}  // namespace snn::app
