#pragma once

#include "neurons/neuron_gradients.h"
#include "snn/modules/connection.h"

namespace snn {

/// The eligibility traces of the synapses onto one population. For a synapse from i to j, these are
/// the derivatives by its weight of each state h of neuron j, and of that neuron's spikes z as the
/// readout's leak kappa has filtered them:
///
///     eps[t]  = dh[t]/dh[t-1] eps[t-1] + dh[t]/dI[t] x_i[t]
///     ebar[t] = kappa ebar[t-1] + dz[t]/dh[t] eps[t]
///
/// They advance a call at a time. The neuron's own backward step gives the derivatives over that
/// call, so that any model serves, and the work on synapses is matrix products.
class Eligibility {
 public:
  /// Without a `leak` there is no ebar.
  Eligibility(NeuronImpl& neurons, std::function<bool()> recording, std::function<double()> leak);

  /// Adds a connection to a port, and returns the entry that holds its traces.
  StateEntry add(const std::string& name, ConnectionLayerImpl& link, size_t port);

  /// The next spikes that arrive belong to a new call.
  void expect_call() { new_call_ = true; }
  /// Takes what has just reached the axons of a connection.
  void arrive(const ConnectionLayerImpl& link);

  /// Adds to the connections' `.grad()`, for the gradient `signal` `[T, B, N]` of the last call's
  /// output and the gradient `earlier` `[B, N]` of the filtered spikes before that call, if there
  /// is one. Returns the gradients of the population's input and first state.
  detail::NeuronGradients learn(const Tensor& signal, const Tensor& earlier) const;

  NeuronImpl& neurons() const { return *neurons_; }
  int64_t size() const { return inputs_[0].link->weight.size(0); }
  const detail::NeuronHistory& history() const { return history_; }

 private:
  struct Synapses {
    ConnectionLayerImpl* link;
    size_t port;
    std::vector<Tensor> arrivals = {};  // in the last call, with a 1 for the bias: `[T, B, in + 1]`
    int64_t steps = 0;
    Tensor traces = {};  // before it: each eps, and then ebar, as `[B, N, in + 1]`; undefined for 0
  };

  detail::NeuronGradients sweep(const Tensor& signal, int64_t seeded_state = -1) const;
  /// Each connection's traces after the last call.
  std::vector<Tensor> advanced() const;
  void forget_call();

  NeuronImpl* neurons_;
  detail::NeuronHistory history_;
  std::function<double()> leak_;
  std::vector<Synapses> inputs_;
  bool new_call_ = false;
};

}  // namespace snn
