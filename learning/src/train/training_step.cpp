#include "training_step.h"

#include <torch/types.h>

#include "gradient/loss_parts.h"
#include "precision.h"

namespace snn {

NamedOutputs run_steps(Module& network, const Tensor& input,
                       const std::vector<std::string>& outputs) {
  const torch::Device device = network.placement().device;
  if (input.stride(0) == 0)
    return network.run({{"", upload(input[0], device)}}, outputs, input.size(0));
  return network.run({{"", upload(input, device)}}, outputs);
}

TrainingStep::TrainingStep(Module& network, const Readout& readout,
                           const std::vector<ExtraLoss>& extras, Optimizer* optimizer,
                           const BatchShard& shard, const Labels& labels, const Tensor& input,
                           int64_t first, int64_t steps)
    : network_(&network),
      readout_(&readout),
      extras_(&extras),
      optimizer_(optimizer),
      shard_(&shard),
      labels_(&labels),
      input_(input.narrow(0, first, steps)),
      first_(first),
      share_(static_cast<double>(steps) / static_cast<double>(input.size(0))),
      sample_(network.clock().sample) {}

const Tensor& TrainingStep::output() {
  if (outputs_.is_empty()) {
    std::vector<std::string> names = {""};
    for (const ExtraLoss& extra : *extras_) {
      if (!std::ranges::count(names, extra.output)) names.push_back(extra.output);
    }
    outputs_ = run_steps(*network_, input_, names);
  }
  return outputs_[""];
}

const Tensor& TrainingStep::gradient() {
  if (gradients().size() > 1) {
    throw Error(
        "this rule takes only the gradient of the network's output; use BPTT, or leave out ",
        "the extra losses");
  }
  return gradients_[""];
}

NamedOutputs TrainingStep::gradients() {
  gave_gradient = true;
  take_losses();
  return gradients_;
}

double TrainingStep::replay() {
  if (share_ < 1) throw Error("this rule runs each sample several times; remove 'truncate'");
  network_->reset_state();
  set_sample(*network_, sample_);
  outputs_.clear();
  gradients_.clear();
  value_.reset();
  return loss();
}

Tensor TrainingStep::run_again(const Tensor& samples) const {
  if (!samples.defined()) return run_steps(*network_, input_, {""})[""];
  const Tensor distinct = input_.stride(0) == 0 ? input_.narrow(0, 0, 1) : input_;
  const Tensor chosen = distinct.index_select(1, upload(samples, input_.device()));
  Shape sizes = chosen.sizes();
  sizes[0] = input_.size(0);
  return run_steps(*network_, chosen.expand(sizes), {""})[""];
}

Tensor TrainingStep::sample_losses(const Tensor& output, const Tensor& samples) const {
  const char* obstacle = share_ < 1                            ? "'truncate'"
                         : labels_->per_step()                 ? "a label for each step"
                         : labels_->lengths(*shard_).defined() ? "samples of different lengths"
                         : !extras_->empty()                   ? "extra losses"
                                                               : nullptr;
  if (obstacle) {
    throw Error("learning from the losses of single samples does not work with ", obstacle,
                "; do without, or use BPTT or measured feedback");
  }
  return readout_->sample_losses(output, *labels_, samples);
}

double TrainingStep::loss() {
  take_losses();
  // A loss of steps is scaled to its segment already.
  if (!value_) value_ = (labels_->per_step() ? 1 : share_) * shard_->mean(own_loss_.item<double>());
  return *value_;
}

void TrainingStep::take_losses() {
  if (!gradients_.is_empty()) return;
  const double weight = labels_->per_step() ? 1 : share_;
  const Loss main = readout_->loss(output(), *labels_, *shard_, first_);
  own_loss_ = main.value;
  gradients_.insert("", weight < 1 ? main.gradient * weight : main.gradient);
  for (const ExtraLoss& extra : *extras_) {
    const Tensor& values = outputs_[extra.output];
    const bool of_rates = dynamic_cast<const MeanRateCriterion*>(extra.loss.get()) != nullptr;
    const Loss term = of_rates
                          ? rate_loss_of(*extra.loss, values)
                          : readout_->with(*extra.loss).loss(values, *labels_, *shard_, first_);
    const double factor = extra.weight * (of_rates ? share_ : weight);
    own_loss_ = own_loss_ + term.value * (factor / weight);
    const Tensor gradient = term.gradient * factor;
    Tensor* known = gradients_.find(extra.output);
    known ? * known = *known + gradient : gradients_.insert(extra.output, gradient);
  }
}

// The rates are those of the whole batch, on all ranks and without its padding.
Loss TrainingStep::rate_loss_of(const Criterion& criterion, const Tensor& spikes) const {
  const Tensor flat = widened(spikes).flatten(2), lengths = labels_->lengths(*shard_);
  Tensor real = at::ones({flat.size(0), flat.size(1), 1}, flat.options());
  if (lengths.defined())
    real.masked_fill_(padding_of(flat, upload(lengths - first_, flat.device())), 0);
  const Tensor own = at::cat({(lengths.defined() ? flat * real : flat).sum(0), real.sum(0)}, 1);
  const Tensor sums =
      (shard_->split() ? upload(shard_->joined(own.cpu()), own.device()) : own).sum(0);
  const Tensor steps = sums[-1].clamp_min(1);
  const Loss loss = criterion((sums.slice(0, 0, -1) / steps).view({1, 1, -1}), {});
  // The ranks' gradients are averaged by their weights, and not summed.
  const double factor = shard_->weight() > 0 ? 1 / shard_->weight() : 0;
  return {loss.value, (real * (loss.gradient * factor / steps)).view(spikes.sizes())};
}

}  // namespace snn
