#pragma once

#include "snn/core/communicator.h"
#include "snn/core/module.h"

// Data parallelism: every rank holds the whole network, and runs a shard of each batch. With one
// rank nothing here does work.

namespace snn {

/// Which samples of a batch a rank runs, as `BatchSource::next_share` says.
struct BatchShare {
  int rank = 0, ranks = 1;
  int64_t least = 1;

  bool operator==(const BatchShare&) const = default;
  bool splits(int64_t batch) const { return ranks > 1 && batch >= least; }
  int64_t first(int64_t batch) const { return splits(batch) ? batch * rank / ranks : 0; }
  /// The samples that count as this rank's own, and those that it runs.
  int64_t own(int64_t batch) const {
    return splits(batch) ? batch * (rank + 1) / ranks - first(batch) : rank == 0 ? batch : 0;
  }
  int64_t count(int64_t batch) const {
    return splits(batch) ? std::max<int64_t>(own(batch), 1) : batch;
  }
};

/// One rank's shard of a batch. A rank that is left without a sample runs another's, at weight 0.
class BatchShard {
 public:
  /// Below `least` samples, every rank runs the whole batch, and only the first one's counts.
  BatchShard(const Communicator& ranks, int64_t batch, int64_t least = 1)
      : ranks_(&ranks), batch_(batch), share_{ranks.rank(), ranks.size(), least} {}

  bool split() const { return share_.splits(batch_); }
  int64_t first() const { return share_.first(batch_); }
  int64_t count() const { return share_.count(batch_); }
  /// Its fraction of the batch.
  double weight() const {
    return static_cast<double>(share_.own(batch_)) / static_cast<double>(batch_);
  }
  /// Its samples of a tensor whose `axis` runs over the batch.
  Tensor of(const Tensor& all, int64_t axis) const;

  /// The rows of the whole batch, from each rank's own. Collective, like all that follow.
  Tensor joined(const Tensor& rows) const;
  /// The same for `total` rows, of which this rank has those at `positions`.
  Tensor joined(const Tensor& rows, const Tensor& positions, int64_t total) const;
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
  /// Replaces each tensor by its mean over the batch, with one transfer and one sum for them all.
  void average(const std::vector<Tensor>& tensors) const;

  const Communicator* ranks_;
  int64_t batch_;
  BatchShare share_;
  std::vector<std::pair<StateEntry, Tensor>> before_;
};

/// The smallest training batch that can be split. With batch norms, each rank needs two samples.
/// Throws if `sync_norms` is asked of a norm that cannot do it.
int64_t least_to_split(torch::nn::Module& network, const Communicator& ranks, bool sync_norms);

}  // namespace snn
