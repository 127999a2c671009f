#pragma once

#include "snn/modules/sparse.h"

namespace snn::detail {

/// Tsodyks and Markram's depression and facilitation, as `ShortTermOptions` states them. All the
/// synapses of a source see the same intervals, so they share one state, and a spike is scaled as
/// it is sent. The state stays on the CPU.
class ShortTerm {
 public:
  struct Source {
    double use = 0, resources = 1;  // u and x, just after its last spike
    int64_t last_step = 0;
  };

  /// Declares the state "short_term" in `owner`: `[B, sources, 3]`, with u, x and the steps since
  /// the last spike.
  ShortTerm(Stateful& owner, ShortTermOptions options);

  void bind(int64_t batch, int64_t sources, double dt);
  /// Takes in every step of `sent`, and gives each spike times its share of the weight.
  SignalPtr scale(Signal& sent);

  /// For work on a copy of the state: the same for one entry, `t` steps from now.
  float scale(Source& source, float spikes, int64_t t) const;
  const std::vector<Source>& sources() const { return sources_; }

 private:
  Tensor state() const;
  void set_state(const Tensor& value);

  ShortTermOptions options_;
  double dt_ = 1;
  int64_t batch_ = 0, now_ = 0;
  std::vector<Source> sources_;
};

}  // namespace snn::detail
