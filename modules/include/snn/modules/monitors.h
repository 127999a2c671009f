#pragma once

#include "snn/modules/neuron.h"

// Monitors pass their input on, and record it until `reset_state` or `clear`. What they have
// recorded is part of a checkpoint. Attach one with `Network::tap`.
namespace snn {

/// The base of all monitors.
class Monitor : public Module {
 public:
  /// Forgets what it has recorded, and carries on.
  virtual void clear() = 0;
};

struct SpikeMonitorOptions : Options<SpikeMonitorOptions> {
  Optional<int64_t> first{this, "first", unset, "record only the first so many neurons",
                          at_least(1)};
  Optional<Shape> neurons{this, "neurons", unset, "which neurons; else all", at_least(0)};
  Option<double> start{this, "start", 0, "when it begins to record, ms", at_least(0)};
  Optional<double> stop{this, "stop", unset, "when it ends, ms", at_least(0)};
};

class SpikeMonitorImpl : public Configured<SpikeMonitorImpl, SpikeMonitorOptions, Monitor> {
 public:
  explicit SpikeMonitorImpl(const SpikeMonitorOptions& given = {});

  /// `[spikes, 3]`: step, sample of the batch, and neuron (in channel, row, column order), sorted.
  /// Where a source counts several spikes in a step, each has a row.
  Tensor spikes() const;
  void clear() override;

 protected:
  Shape prepare(const Shape& input) override;
  void process(Ports inputs, SignalPtr& output) override;
  void refresh() override { chosen_.clear(); }
  OptionChange option_change(const std::string& /*option*/) const override {
    return OptionChange::applies;
  }

 private:
  void list(Signal& spikes, int64_t first_step) const;
  void fetch() const;

  std::vector<bool> chosen_;  // by the option `neurons`
  mutable std::vector<std::array<int64_t, 3>> spikes_;
  // Off the native placement, spikes wait there with their first step until they are asked for.
  mutable std::vector<std::pair<int64_t, Tensor>> waiting_;
};
TORCH_MODULE(SpikeMonitor);

namespace detail {

/// A monitor that records one row of numbers per sample every so many steps.
class SeriesMonitor : public Monitor {
 public:
  SeriesMonitor();
  void clear() override { rows_.clear(); }

 protected:
  /// Records of different options would not make one series.
  OptionChange option_change(const std::string& /*option*/) const override {
    return rows_.empty() ? OptionChange::applies : OptionChange::refused;
  }
  /// `[records, B, ...]`, or empty.
  Tensor series() const;
  std::vector<Tensor> rows_;  // each [some records, B, ...]
};

}  // namespace detail

struct StateMonitorOptions : Options<StateMonitorOptions> {
  StateMonitorOptions() = default;
  StateMonitorOptions(const char* name) { variable(name); }

  Option<std::string> variable{this, "variable", "v", "a state variable of the population"};
  Optional<Shape> neurons{this, "neurons", unset, "which neurons; else all", at_least(0)};
  Option<int64_t> every{this, "every", 1, "steps between records", at_least(1)};
  Option<double> start{this, "start", 0, "when it begins to record, ms", at_least(0)};
  Optional<double> stop{this, "stop", unset, "when it ends, ms", at_least(0)};
};

/// Records a state variable of the population that feeds it, at the end of a step.
class StateMonitorImpl
    : public Configured<StateMonitorImpl, StateMonitorOptions, detail::SeriesMonitor> {
 public:
  explicit StateMonitorImpl(const StateMonitorOptions& given = {}) : Configured(given) {}

  /// `[records, B, neurons]`
  Tensor values() const { return series(); }

 protected:
  bool meet_source(Module& source) override;
  Shape prepare(const Shape& input) override;
  void process(Ports inputs, SignalPtr& output) override;
  void refresh() override { chosen_.reset(); }

 private:
  class InRanges;
  std::shared_ptr<detail::Ranged> ranged() override;
  bool is_due(int64_t step) const;

  std::weak_ptr<torch::nn::Module> source_;
  Tensor chosen_;
};
TORCH_MODULE(StateMonitor);

struct RateMonitorOptions : Options<RateMonitorOptions> {
  RateMonitorOptions() = default;
  RateMonitorOptions(int64_t steps) { window(steps); }

  Option<int64_t> window{this, "window", 1, "steps in each bin", at_least(1)};
  Optional<Shape> neurons{this, "neurons", unset, "which neurons; else all", at_least(0)};
  Option<double> start{this, "start", 0, "when it begins to record, ms", at_least(0)};
  Optional<double> stop{this, "stop", unset, "when it ends, ms", at_least(0)};
  Optional<double> dt{this, "dt", unset, "length of a step, ms; else the network's", above(0)};
};

/// Records the mean rate of the population that feeds it. Bins start at multiples of `window`; one
/// that it has seen only in part is left out.
class RateMonitorImpl
    : public Configured<RateMonitorImpl, RateMonitorOptions, detail::SeriesMonitor> {
 public:
  explicit RateMonitorImpl(const RateMonitorOptions& given = {});

  /// `[finished bins, B]`, in Hz per neuron.
  Tensor rates() const;

 protected:
  Shape prepare(const Shape& input) override;
  void process(Ports inputs, SignalPtr& output) override;
  void refresh() override { chosen_.reset(); }
  OptionChange option_change(const std::string& option) const override {
    return open_.defined() ? OptionChange::refused : SeriesMonitor::option_change(option);
  }

 private:
  Tensor spikes_per_step(Signal& spikes) const;

  Tensor chosen_;
  Tensor open_;  // [B]: the spikes of the unfinished bin
  int64_t neurons_ = 0;
};
TORCH_MODULE(RateMonitor);

}  // namespace snn
