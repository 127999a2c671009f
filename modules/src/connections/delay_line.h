#pragma once

#include "snn/core/module.h"

namespace snn {

/// The spikes in flight on a connection: what its sources sent in the last `longest` steps.
class DelayLine {
 public:
  /// Declares the state "in_flight" in `owner`: `[longest, B, sources...]`, where entry k reaches
  /// the synapses of the longest delay in the k-th step from now.
  explicit DelayLine(Stateful& owner, const std::string& name = "in_flight",
                     Division division = {});

  void bind(int64_t shortest, int64_t longest, const Clock& clock, const Shape& sources,
            const Placement& placement);

  /// Takes in every step of `input`, and gives what reaches the axons in those steps.
  SignalPtr pass(const SignalPtr& input, Tape* tape);
  /// The two halves of one step, on a recurrent edge or one that comes from other processes.
  SignalPtr receive(Tape* tape);
  void send(const SignalPtr& input, Tape* tape);
  /// Passes over steps that are sent and received without it.
  void skip(int64_t steps) { now_ += steps, sent_ += steps; }
  /// Takes in every step of `input`, whose arrivals have been delivered without it.
  void catch_up(Signal& input);
  /// What was sent from 1 to `longest` steps ago.
  Signal& sent_ago(int64_t steps) const { return sent_at(now_ - steps); }

 private:
  Signal& sent_at(int64_t step) const;
  SignalPtr new_arrivals(int64_t steps, bool reuse);
  void read(Signal& arrivals, int64_t t);
  void write(Signal& input, int64_t t);
  void record_receiving(Tape& tape, const SignalPtr& arrivals, int64_t first) const;
  void record_sending(Tape& tape, const SignalPtr& input, int64_t first) const;
  Tensor in_flight() const;

  int64_t shortest_ = 0, longest_ = 0;
  int64_t now_ = 0, sent_ = 0;  // steps received and steps sent, which may trail by `shortest_`
  std::vector<SignalPtr> ring_;
  SignalPtr arrivals_, all_delays_;  // reused from step to step
  bool cleared_ = true;
  Tensor restored_;   // until the next `bind`
  SignalPtr listed_;  // the same as event lists, instead
};

}  // namespace snn
