#pragma once

#include "snn/core/signal.h"

namespace snn {

struct TraceOptions : Options<TraceOptions> {
  TraceOptions() = default;
  explicit TraceOptions(double time_constant) { tau(time_constant); }

  Optional<double> decay{this, "decay", unset, "share of the trace kept per step; instead of tau",
                         between(0, 1)};
  Optional<double> tau{this, "tau", unset, "time constant, ms; 20 without decay", above(0)};
  Option<double> gain{this, "gain", 1, "what a spike adds to the trace"};
  Option<std::string> form{this, "form", "linear", "exponential: forward Euler, gain * dt / tau",
                           one_of({"linear", "exponential"})};
  Option<bool> nearest{this, "nearest", false, "a spike sets the trace instead of adding to it"};
  Option<int64_t> history{this, "history", 0, "also keep this many steps of spikes", at_least(0)};
  Option<bool> times{this, "times", false, "also keep the step of the last spike"};
};

/// A memory of spikes s: x <- decay * x + gain * s, this step's spikes included.
class Trace {
 public:
  /// Declares its state in `owner`, under `name`. `per_neuron` says that it is sharded among
  /// processes with the owner's neurons.
  Trace(Stateful& owner, const std::string& name, TraceOptions options, bool per_neuron);

  const TraceOptions options;

  /// `[B, ...]`; undefined before the first step. It is the trace itself, not a copy. In a 16-bit
  /// network it is float32.
  Tensor value;
  /// `[B, history, ...]`: the spikes of this step, the one before, and so on.
  Tensor recent;
  /// `[B, ...]`: the step of the last spike, or -1.
  Tensor last_spike;

  /// Works out the decay for steps of `dt` ms. It throws if they are too long for forward Euler.
  void set_dt(double dt);
  /// Takes in every step of `spikes`, the first of which is step `first_step`.
  void advance(Signal& spikes, double dt, int64_t first_step);
  /// The two halves of one step, between which `value` lacks this step's spikes.
  void fade(const Signal& spikes, double dt);
  void absorb(Signal& spikes, int64_t t);
  /// `value`, as one step of a signal.
  Signal& signal();

 private:
  void bind(const Signal& spikes, double dt);
  void decay();
  void remember(Signal& spikes, int64_t first_step);

  double dt_ = 0, decay_ = 0, gain_ = 0;
  Tensor bound_;  // the `value` that `signal_` and `rows_` stand for
  float* rows_ = nullptr;
  Tensor step_;  // `value` as `[1, B, ...]`
  SignalPtr signal_;
};

}  // namespace snn
