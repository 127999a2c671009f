#pragma once

#include "snn/core/communicator.h"
#include "snn/core/state.h"

// How ranks that each hold the whole network divide a batch. With one rank nothing here does work.

namespace snn {

/// One rank's part of a batch. A rank that is left without a sample runs another's, at weight 0.
class BatchShare {
 public:
  BatchShare(const Communicator& ranks, int64_t batch);

  int64_t first() const { return first_; }
  /// Its fraction of the batch.
  double weight() const { return static_cast<double>(count_) / static_cast<double>(batch_); }
  /// Its samples of a tensor whose `axis` runs over the batch.
  Tensor of(const Tensor& all, int64_t axis) const;

  /// The rows of the whole batch, from each rank's own. Collective, like all that follow.
  Tensor joined(const Tensor& rows) const;
  /// The mean over the batch, from each rank's mean over its own samples.
  double mean(double own) const;
  /// Makes each `.grad()` the mean over the batch, likewise.
  void average_gradients(const std::vector<Tensor>& parameters) const;

  /// Keeps the state that running the network may change: norm statistics, homeostatic thresholds
  /// and, with `local_rules`, the weights.
  void remember(const torch::nn::Module& network, bool local_rules);
  /// Replaces each rank's change to that state by the mean change.
  void average_changes() const;

 private:
  const Communicator* ranks_;
  int64_t batch_, first_, count_;
  std::vector<std::pair<StateEntry, Tensor>> before_;
};

}  // namespace snn
