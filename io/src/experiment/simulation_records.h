#pragma once

#include "experiment/recorder.h"
#include "experiment/run.h"
#include "snn/io/simulation.h"
#include "snn/modules/monitors.h"

namespace snn {

/// The files into which a simulation's monitors and its output go. All calls but `save` and the
/// accessors are collective.
class SimulationRecords {
 public:
  /// All three must outlive it.
  SimulationRecords(Module& network, const SimulationRunOptions& options, Run& run);

  /// Throws unless it can go on with the files that `save` listed, after so many `steps`; or, for
  /// a fresh run, unless it can begin its own.
  void check(const Description& saved, int64_t steps);
  /// Cuts the files back to where they were saved.
  void start();
  /// Follows the last save.
  void finish();

  void add_output(const Tensor& output);
  /// Writes out what the monitors hold, and clears them.
  void flush_monitors();
  Description save() { return recorder_.save(); }

  /// The first spikes of the first monitor, on the first rank.
  const Tensor& raster() const { return raster_; }

 private:
  std::vector<std::string> changes() const;
  std::vector<std::filesystem::path> files() const;
  void write(RunFolder& folder, const std::filesystem::path& file, Monitor& monitor);

  Run* run_;
  const SimulationRunOptions* options_;
  std::filesystem::path output_;
  std::vector<std::pair<std::filesystem::path, Monitor*>> monitors_;
  std::unique_ptr<LockedFile> output_lock_;
  Recorder recorder_;
  Tensor raster_;
};

}  // namespace snn
