#pragma once

#include "ranges.h"
#include "snn/io/value.h"

namespace snn {

/// Follows the spikes of a population's first sample, in memory that does not grow with time. Its
/// sums are integers, so they are the same on any number of processes.
class SpikeStatistics : public detail::OutputObserver {
 public:
  /// Of the whole population.
  struct Summary {
    /// Where all but the bins begin.
    int64_t first_step = 0;
    /// The mean, over the neurons with three spikes or more, of the standard deviation of their
    /// intervals over the mean interval.
    std::optional<double> cv_isi;
    /// Of each neuron, in Hz, and the CV of those that have one.
    Tensor rates, cvs;
    /// The mean rate in each bin since the first step, with the middles of those in ms.
    std::vector<double> times, bin_rates;
  };

  explicit SpikeStatistics(Module& population);
  SpikeStatistics(const SpikeStatistics&) = delete;
  SpikeStatistics& operator=(const SpikeStatistics&) = delete;
  ~SpikeStatistics() override;

  /// Takes in what waits on a device.
  void fetch();
  /// Forgets all but the bins.
  void restart();

  /// These two are collective.
  Value save() const;
  Summary summary() const;
  /// Goes on after so many steps, from what `save` gave then, or else from nothing.
  void load(const Value* saved, int64_t steps);

 private:
  struct Neuron {
    int64_t spikes, first_step, last_step, squared_intervals;
  };

  void stepped(Module& module, const SignalPtr& output) override;
  void count(Signal& spikes);
  Tensor all_neurons() const;
  Tensor all_bins() const;

  Module* population_;
  int64_t steps_ = 0, first_counted_ = 0, bin_steps_ = 1;
  std::vector<Neuron> neurons_;  // this process's
  std::vector<int64_t> bins_;
  std::vector<Tensor> waiting_;
};

}  // namespace snn
