#pragma once

#include "snn/modules/connection.h"

namespace snn {

/// Turns a connection's gradient G into the one that it would have if its inputs were decorrelated:
///
///     G <- G (C / mean(diag C) + damping I)^-1
///
/// C is the running mean of x x^T over what each neuron sees, with a 1 for the bias. The network
/// itself is unchanged. Inputs that are much alike otherwise leave noisy estimates very slow.
class Decorrelator {
 public:
  static bool fits(const ConnectionLayerImpl& link);
  explicit Decorrelator(ConnectionLayerImpl& link) : link_(&link) {}

  const ConnectionLayerImpl& link() const { return *link_; }

  /// Begins a training step, counted from 0.
  void begin(int64_t step);
  /// Called after each call of the connection, in the pass that it learns from.
  void observe();
  /// Changes `.grad()`.
  void apply();

  /// C and that inverse, for each group of channels: `[groups, inputs, inputs]`.
  Tensor covariance, inverse;

 private:
  /// `[groups, inputs, count]`
  Tensor patches_of(const Tensor& rows) const;

  ConnectionLayerImpl* link_;
  bool measures_ = false, inverts_ = false;
  Tensor sum_;
  int64_t count_ = 0;
};

}  // namespace snn
