#pragma once

#include "readout.h"
#include "transfers.h"

namespace snn {

/// Runs inputs `[T, B, ...]` from any device. A view that repeats one step runs as a static input.
inline Tensor run_steps(Module& network, const Tensor& input) {
  const torch::Device device = network.placement().device;
  if (input.stride(0) == 0) return network.run(upload(input[0], device), input.size(0));
  return network.run(upload(input, device));
}

/// One segment of a batch, which the network runs when a rule first asks for its result.
class TrainingStep : public Lesson {
 public:
  /// If no rule took the gradient, all learned from losses, which are the same on every rank.
  bool gave_gradient = false;

  /// The segment is `steps` steps of the `input`, from `first` on.
  TrainingStep(Module& network, const Readout& readout, Optimizer* optimizer,
               const BatchShard& shard, const Labels& labels, const Tensor& input, int64_t first,
               int64_t steps)
      : network_(&network),
        readout_(&readout),
        optimizer_(optimizer),
        shard_(&shard),
        labels_(&labels),
        input_(input.narrow(0, first, steps)),
        first_(first),
        whole_(steps == input.size(0)),
        weight_(labels.per_step()
                    ? 1
                    : static_cast<double>(steps) / static_cast<double>(input.size(0))),
        sample_(network.clock().sample) {}

  const Tensor& output() override {
    if (!output_.defined()) output_ = run_steps(*network_, input_);
    return output_;
  }

  const Tensor& gradient() override {
    gave_gradient = true;
    return own_loss().gradient;
  }

  double replay() override {
    if (!whole_) throw Error("this rule runs each sample several times; remove 'truncate'");
    network_->reset_state();
    set_sample(*network_, sample_);
    output_.reset();
    loss_.reset();
    value_.reset();
    return loss();
  }

  Optimizer* optimizer() override { return optimizer_; }

  /// This waits for a GPU, so it is not asked for until the backward pass has been queued.
  double loss() {
    if (!value_) value_ = weight_ * shard_->mean(own_loss().value.item<double>());
    return *value_;
  }

 private:
  const Loss& own_loss() {
    if (!loss_) {
      loss_ = readout_->loss(output(), *labels_, *shard_, first_);
      if (weight_ < 1) loss_->gradient = loss_->gradient * weight_;
    }
    return *loss_;
  }

  Module* network_;
  const Readout* readout_;
  Optimizer* optimizer_;
  const BatchShard* shard_;
  const Labels* labels_;
  Tensor input_, output_;
  int64_t first_;
  bool whole_;
  double weight_;  // of its loss in that of the batch
  int64_t sample_;
  std::optional<Loss> loss_;
  std::optional<double> value_;  // over all ranks
};

}  // namespace snn
