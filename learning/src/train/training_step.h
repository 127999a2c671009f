#pragma once

#include "readout.h"
#include "transfers.h"

namespace snn {

/// Runs inputs `[T, B, ...]` from any device. A view that repeats one step runs as a static input.
NamedOutputs run_steps(Module& network, const Tensor& input,
                       const std::vector<std::string>& outputs);

/// One segment of a batch, which the network runs when a rule first asks for its result.
class TrainingStep : public Lesson {
 public:
  /// If no rule took the gradient, all learned from losses, which are the same on every rank.
  bool gave_gradient = false;

  /// The segment is `steps` steps of the `input`, from `first` on.
  TrainingStep(Module& network, const Readout& readout, const std::vector<ExtraLoss>& extras,
               Optimizer* optimizer, const BatchShard& shard, const Labels& labels,
               const Tensor& input, int64_t first, int64_t steps);

  const Tensor& output() override;
  const Tensor& gradient() override;
  NamedOutputs gradients() override;
  double replay() override;
  Optimizer* optimizer() override { return optimizer_; }

  int64_t steps() const { return input_.size(0); }
  bool has_run() const { return !outputs_.is_empty(); }
  /// Runs the segment once more, from the network's present state: all its samples, or else those
  /// at the given positions, which may repeat.
  Tensor run_again(const Tensor& samples = {}) const;
  /// The loss of each of those in such an output.
  Tensor sample_losses(const Tensor& output, const Tensor& samples) const;

  /// This waits for a GPU, so it is not asked for until the backward pass has been queued.
  double loss();

 private:
  /// Computes this rank's loss and its gradients, unless it has.
  void take_losses();
  Loss rate_loss_of(const Criterion& criterion, const Tensor& spikes) const;

  Module* network_;
  const Readout* readout_;
  const std::vector<ExtraLoss>* extras_;
  Optimizer* optimizer_;
  const BatchShard* shard_;
  const Labels* labels_;
  Tensor input_;
  int64_t first_;
  double share_;  // of the sample's steps
  int64_t sample_;
  NamedOutputs outputs_, gradients_;
  Tensor own_loss_;
  std::optional<double> value_;  // over all ranks
};

}  // namespace snn
