#pragma once

#include "experiment/run.h"
#include "experiment/spike_statistics.h"

namespace snn {

/// What the report of a simulation shows.
struct SimulationSummary {
  /// The object that `simulate` returns.
  const Description& result;
  /// Rows of [step, mean rate, Unix time].
  const Description& rates;
  /// Of the result's populations, in their order.
  const std::vector<SpikeStatistics::Summary>& populations;
  /// The first recorded spikes, as rows of [step, sample, neuron]; may be undefined.
  const Tensor& raster;
  /// `[T, B, ...]`; may be undefined.
  const Tensor& input;
};

/// Writes report.html and TensorBoard's event file. On one process, unless the run is stopping, it
/// runs the network on in order to plot single neurons. A run that is `unchanged` since it
/// resumed keeps the report that it has of this state. Collective.
void write_report(Module& network, const SimulationSummary& summary, bool unchanged, Run& run);

}  // namespace snn
