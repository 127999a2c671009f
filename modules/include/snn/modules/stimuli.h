#pragma once

#include "snn/core/module.h"

// Stimuli need no input, and depend only on the clock, so a checkpoint resumes them where they
// were.
namespace snn {
namespace cpu {
class PoissonCounts;
}

template <class Self>
struct StimulusOptions : Options<Self> {
  template <class T>
  using Option = typename Options<Self>::template Option<T>;

  StimulusOptions() = default;
  StimulusOptions(int64_t size) { neurons(size); }

  Option<int64_t> neurons{this, "neurons", required, "number of outputs", between(1, 1 << 30)};
  Option<double> start{this, "start", 0, "when it begins, ms", at_least(0)};
  Option<std::optional<double>> stop{this, "stop", unset, "when it ends, ms", at_least(0)};
  Option<std::optional<double>> dt{this, "dt", unset, "length of a step, ms; else the network's",
                                   above(0)};
};

namespace detail {

/// The base of all stimuli.
class Stimulus : public Module {
 public:
  std::optional<Shape> output_shape() const override { return neurons_; }
  std::vector<std::string> ports() const override { return {}; }

 protected:
  template <class Self>
  void define(const StimulusOptions<Self>& options) {
    neurons_ = options.neurons();
    start_ = options.start();
    stop_ = options.stop();
  }
  /// One value for each neuron, from one or from all; `name` is the option's.
  Tensor per_neuron(const char* name, const Values& values) const;
  /// Makes `counts_` give Poisson numbers with these rates, in Hz.
  void bind_counts(const Values& rate);
  /// Fills `output` with `gain` times those, between start and stop.
  void write_counts(float gain, Signal& output) const;
  /// Which of the next `steps` steps, `[first, second)`, lie between start and stop.
  std::pair<int64_t, int64_t> active(int64_t steps) const;

  Shape prepare(const Shape& /*input*/) override { return neurons_; }
  bool autonomous() const override { return true; }
  OptionChange option_change(const std::string& option) const override {
    return option == "neurons" ? OptionChange::refused : OptionChange::applies;
  }

  std::shared_ptr<const cpu::PoissonCounts> counts_;

 private:
  Tensor count_table_;  // on a device
  int64_t neurons_ = 0;
  double start_ = 0;
  std::optional<double> stop_;
};

}  // namespace detail

struct PoissonSourceOptions : StimulusOptions<PoissonSourceOptions> {
  using StimulusOptions::StimulusOptions;
  Option<Values> rate{this, "rate", required, "rate in Hz, for all or per neuron", at_least(0)};
  Optional<bool> counts{
      this, "counts", unset,
      "give the number of spikes in each step, not 0 or 1; else only if rate * dt is above 1/3"};
};

/// Independent Poisson spike trains. Without `counts` a step has at most one spike, with
/// probability rate * dt, which has the right mean, and 1 - rate * dt times the right variance.
class PoissonSourceImpl
    : public Configured<PoissonSourceImpl, PoissonSourceOptions, detail::Stimulus> {
 public:
  explicit PoissonSourceImpl(const PoissonSourceOptions& given);
  bool spiking() const override { return true; }

 protected:
  Shape prepare(const Shape& input) override;
  void process(Ports inputs, SignalPtr& output) override;
  void refresh() override;

 private:
  SignalPtr rates_;
};
TORCH_MODULE(PoissonSource);

struct CurrentSourceOptions : StimulusOptions<CurrentSourceOptions> {
  using StimulusOptions::StimulusOptions;
  Option<Values> amplitude{this, "amplitude", required, "current, for all or per neuron"};
  Option<double> noise{this, "noise", 0, "standard deviation of the noise in each step",
                       at_least(0)};
};

/// A current step, with Gaussian noise if asked for. `Network::link` feeds it into a port.
class CurrentSourceImpl
    : public Configured<CurrentSourceImpl, CurrentSourceOptions, detail::Stimulus> {
 public:
  explicit CurrentSourceImpl(const CurrentSourceOptions& given);

 protected:
  Shape prepare(const Shape& input) override;
  void process(Ports inputs, SignalPtr& output) override;
  void refresh() override;

 private:
  Tensor amplitudes_;
};
TORCH_MODULE(CurrentSource);

struct SpikeSourceOptions : StimulusOptions<SpikeSourceOptions> {
  using StimulusOptions::StimulusOptions;
  Option<Values> spikes{this, "spikes", required, "[time in ms, neuron] pairs", at_least(0)};
};

/// Plays given spikes, each in the step nearest to its time, or the later of two. Where a neuron
/// has several in one step, its output is their number.
class SpikeSourceImpl : public Configured<SpikeSourceImpl, SpikeSourceOptions, detail::Stimulus> {
 public:
  explicit SpikeSourceImpl(const SpikeSourceOptions& given);
  bool spiking() const override { return true; }

 protected:
  void process(Ports inputs, SignalPtr& output) override;
  void refresh() override;

 private:
  std::vector<std::pair<int64_t, int32_t>> schedule_;  // step and neuron, sorted
  bool doubled_ = false;                               // whether any entry of that repeats
  Tensor places_;  // the same off the native placement, as step * neurons + neuron
};
TORCH_MODULE(SpikeSource);

}  // namespace snn
