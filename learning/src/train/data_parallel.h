#pragma once

#include "snn/core/communicator.h"
#include "snn/core/module.h"

// Data parallelism: every rank holds the whole network, and runs a shard of each batch. With one
// rank nothing here does work.

namespace snn {

/// One rank's shard of a batch. A rank that is left without a sample runs another's, at weight 0.
class BatchShard {
 public:
  /// Unless it is to be `split`, every rank runs the whole batch, and only the first one's counts.
  BatchShard(const Communicator& ranks, int64_t batch, bool split = true);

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
  int64_t batch_, first_ = 0, count_;
  bool split_;
  std::vector<std::pair<StateEntry, Tensor>> before_;
};

/// Whether a training batch can be split. With batch norms, each rank needs two samples. Throws if
/// `sync_norms` is asked of a norm that cannot do it.
bool can_split(torch::nn::Module& network, const Communicator& ranks, int64_t batch,
               bool sync_norms);

}  // namespace snn
