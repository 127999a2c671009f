#include "readout.h"

#include <torch/types.h>

#include <cmath>

#include "gradient/loss_parts.h"
#include "graph.h"
#include "padding.h"
#include "precision.h"
#include "transfers.h"

namespace snn {

Readout::Readout(Module& network, const TrainerOptions& options, const Criterion* criterion,
                 Stateful& owner)
    : network_(&network), options_(&options), criterion_(criterion) {
  if (options.readout() != "direct" && !options.classes()) {
    throw OptionError({"classes"}, "is required by the readout '" + options.readout() + "'");
  }
  owner.declare("responses", responses_, Lifetime::progress);
}

int64_t Readout::group_size(int64_t outputs) const {
  const int64_t classes = *options_->classes();
  if (outputs % classes == 0) return outputs / classes;
  throw ShapeError("the network's ", outputs, " outputs do not divide into ", classes,
                   " equal groups; make their number a multiple of that");
}

bool Readout::pools() const {
  return options_->readout() == "groups" && criterion_ && criterion_->takes_one_output_per_class();
}

Tensor Readout::pooled(const Tensor& output) const {
  const Tensor flat = widened(output).flatten(2);
  return flat.unflatten(2, {-1, group_size(flat.size(2))}).mean(3);
}

const Module* Readout::decoder() const {
  const Graph& graph = *Graph::resolved(*network_);
  const Module* last = graph.nodes[graph.exit("")].module;
  return registered_name(typeid(*last)).value_or("").ends_with("Decoder") ? last : nullptr;
}

void Readout::expect_assigned() const {
  if (options_->readout() != "assigned" || responses_.defined()) return;
  warn_once("the readout 'assigned' has seen no training data, so all classes tie; call fit first");
}

void Readout::check(const Tensor& output) const {
  const Shape shape = output.sizes().slice(2);
  const int64_t outputs = shape.numel(), classes = options_->classes().value_or(outputs);
  const std::string& readout = options_->readout();
  const bool vector = std::ranges::max(shape) == outputs;
  if (readout == "direct" && !vector && options_->classes() != outputs) {
    throw ShapeError("the network's outputs have shape ", c10::IntArrayRef(shape), ", but the ",
                     "readout 'direct' takes one for each class; end with a Flatten and a Linear");
  }
  if (outputs == classes || pools() || (binary() && outputs == 1 && classes == 2)) return;
  if (readout == "direct") {
    warn_once(concat("the network has ", outputs, " outputs for ", classes, " classes, and output ",
                     "n is read as class n; give it one for each class",
                     outputs > classes ? ", or choose the readout 'groups' or 'assigned'" : ""));
  } else if (criterion_) {
    warn_once(concat("the loss gets the network's ", outputs, " outputs, not the ", classes,
                     " scores of the readout '", readout, "'; to train a population code, use the ",
                     "readout 'groups' with CrossEntropy, RateLoss or another loss that ",
                     "takes_one_output_per_class()"));
  }
}

int64_t Readout::class_count(const Tensor& output) const {
  const int64_t outputs = output[0][0].numel();
  if (criterion_->takes_one_output_per_class() && !pools()) return outputs;
  if (options_->readout() != "direct") return *options_->classes();
  return criterion_->scores(output).numel() / output.size(1);
}

bool Readout::binary() const {
  const auto* known = dynamic_cast<const ReducingCriterion*>(criterion_);
  return known && known->binary();
}

Loss Readout::loss(const Tensor& output, const Labels& labels, const BatchShard& shard,
                   int64_t first) const {
  // On a GPU, a label out of range would end in an assertion that no program can catch.
  if (!output.is_cpu() && labels.classify(output) && labels.rows() > 0) {
    expect_class(labels.classes().max().item<int64_t>(), class_count(output));
  }
  const bool in_groups = pools() && labels.classify(output);
  const Tensor read = in_groups ? pooled(output) : output;
  Loss loss = labels.per_step()
                  ? loss_of_steps(read, labels, shard, first)
                  : padded_loss(*criterion_, read,
                                upload(shard.of(labels.values(output), 0), output.device()),
                                labels.lengths(shard));
  if (!in_groups) return loss;
  const int64_t size = output.numel() / read.numel();
  const Tensor gradient = (loss.gradient / size).repeat_interleave(size, 2);
  return {loss.value, gradient.reshape(output.sizes()).to(output.scalar_type())};
}

Tensor Readout::sample_losses(const Tensor& output, const Labels& labels,
                              const Tensor& samples) const {
  const bool in_groups = pools() && labels.classify(output);
  return snn::sample_losses(
      *criterion_, in_groups ? pooled(output) : output,
      upload(labels.values(output).cpu().index_select(0, samples), output.device()));
}

// To the criterion, each step that counts is a sample of a single step.
Loss Readout::loss_of_steps(const Tensor& output, const Labels& labels, const BatchShard& shard,
                            int64_t first) const {
  const auto own = labels.steps_of(shard, first, output.size(0));
  const Tensor gradient = at::zeros(output.sizes(), output.options());
  if (own.rows.numel() == 0 || shard.weight() == 0) return {at::zeros({}), gradient};
  const Tensor places = upload(own.places, output.device());
  const Loss loss =
      (*criterion_)(output.flatten(0, 1).index_select(0, places).unsqueeze(0),
                    upload(labels.values(output).index_select(0, own.rows), output.device()));
  const double share =
      static_cast<double>(own.rows.numel()) / static_cast<double>(labels.rows()) / shard.weight();
  gradient.flatten(0, 1).index_copy_(0, places, loss.gradient[0] * share);
  return {loss.value * share, gradient};
}

Tensor Readout::evidence(const Tensor& output, const Labels& labels,
                         const BatchShard& shard) const {
  if (!labels.per_step()) return shard.joined(evidence(output, labels.lengths(shard)));
  const auto own = labels.steps_of(shard, 0, output.size(0));
  const Tensor every_step = evidence(output.flatten(0, 1).unsqueeze(0), {});
  return shard.joined(every_step.index_select(0, own.places), own.rows, labels.rows());
}

Tensor Readout::evidence(const Tensor& output, const Tensor& lengths) const {
  const Module* const running = decoder();
  const Tensor scores =
      criterion_ ? padded_scores(*criterion_, pools() ? pooled(output) : output, lengths)
                 : reduce_steps(widened(output).flatten(2), running ? "last" : "mean",
                                lengths.defined() ? upload(lengths, output.device()) : lengths);
  if (running && criterion_ && registered_name(typeid(*criterion_)) && output.size(0) > 1) {
    const Description loss = criterion_->describe();
    if (!loss.contains("over_time") || loss["over_time"] != "last") {
      warn_once(concat(running->label(),
                       " has its result at the last step, but the loss reads all ",
                       "steps; use CrossEntropy with over_time 'last', or leave out the decoder"));
    }
  }
  if (scores.dim() < 2 || scores.size(0) != output.size(1)) {
    throw ShapeError("the loss's scores() must give [batch, classes], but for outputs ",
                     output.sizes(), " gave ", scores.sizes());
  }
  return scores.flatten(1).to(at::kCPU, at::kFloat).contiguous();
}

std::vector<int64_t> assigned_classes(const Tensor& responses) {
  const int64_t outputs = responses.size(1) - 1;
  std::vector<int64_t> owner(outputs, -1);
  std::vector<float> strongest(outputs, 0);
  const float* sums = responses.const_data_ptr<float>();
  for (int64_t c = 0; c < responses.size(0); ++c, sums += outputs + 1) {
    const float weight = sums[outputs] > 0 ? 1 / sums[outputs] : 0;
    for (int64_t n = 0; n < outputs; ++n) {
      if (sums[n] * weight <= strongest[n]) continue;
      strongest[n] = sums[n] * weight;
      owner[n] = c;
    }
  }
  return owner;
}

std::vector<int64_t> Readout::classes_of(int64_t outputs) const {
  const int64_t classes = *options_->classes();
  std::vector<int64_t> owner(outputs, -1);
  if (options_->readout() == "groups") {
    const int64_t size = group_size(outputs);
    for (int64_t n = 0; n < outputs; ++n) owner[n] = n / size;
  } else if (responses_.defined()) {
    if (const auto problem = expect_shape({classes, outputs + 1}, responses_); !problem.empty()) {
      throw ShapeError("the readout was assigned for another network: ", problem);
    }
    owner = assigned_classes(responses_);
  }
  return owner;
}

Tensor Readout::scores(const Tensor& evidence) const {
  const float* from = evidence.const_data_ptr<float>();
  if (std::any_of(from, from + evidence.numel(), [](float x) { return std::isnan(x); })) {
    throw RunError(
        "the network's output became NaN, so it names no class; check the input and the ",
        "weights, or lower the learning rate");
  }
  if (options_->readout() == "direct") return evidence;
  const int64_t batch = evidence.size(0), outputs = evidence.size(1);
  const int64_t classes = *options_->classes();
  const auto owner = classes_of(outputs);
  std::vector<float> members(classes, 0);
  for (const int64_t c : owner) {
    if (c >= 0) ++members[c];
  }
  Tensor scores = at::zeros({batch, classes}, at::kFloat);
  float* to = scores.data_ptr<float>();
  for (int64_t b = 0; b < batch; ++b, from += outputs, to += classes) {
    for (int64_t n = 0; n < outputs; ++n) {
      if (owner[n] >= 0) to[owner[n]] += from[n] / members[owner[n]];
    }
  }
  return scores;
}

void Readout::observe(const Tensor& evidence, const Tensor& labels) {
  if (options_->readout() != "assigned") return;
  const int64_t outputs = evidence.size(1), classes = *options_->classes();
  if (!responses_.defined()) responses_ = at::zeros({classes, outputs + 1}, at::kFloat);
  // A class's sums decay only at its own samples, which are one in `classes`.
  const auto keep = static_cast<float>(std::exp(-classes / options_->assign_memory()));
  const float* from = evidence.const_data_ptr<float>();
  for (int64_t b = 0; b < evidence.size(0); ++b, from += outputs) {
    float* sums =
        responses_.data_ptr<float>() + labels.const_data_ptr<int64_t>()[b] * (outputs + 1);
    for (int64_t n = 0; n < outputs; ++n) sums[n] = keep * sums[n] + from[n];
    sums[outputs] = keep * sums[outputs] + 1;
  }
}

}  // namespace snn
