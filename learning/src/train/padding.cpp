#include "padding.h"

#include <torch/types.h>

#include "gradient/loss_parts.h"
#include "internals.h"
#include "precision.h"
#include "snn/modules/spaic.h"
#include "transfers.h"

namespace snn {
namespace {

// How a module would let the padding of one sample reach a result; "" if it does not.
std::string padding_leak(torch::nn::Module& any) {
  auto* module = any.as<Module>();
  if (!module) {
    const bool norm = any.named_buffers(false).contains("running_mean");
    return norm && any.is_training() ? "takes statistics of the whole batch" : "";
  }
  if (module->as<RescaleImpl>()) return "takes statistics of the whole batch";
  if (Internals::needs_whole_sequence(*module) && !module->as<BatchNormImpl>())
    return "reads later steps";
  const auto* neuron = module->as<NeuronImpl>();
  if (!neuron) return "";
  if (neuron->norm && (neuron->norm->is_training() || neuron->norm->adapting())) {
    return "normalises each step over the batch";
  }
  const OptionSet* options = Internals::options_of(*module);
  const AnyOption* noise = options ? find_option(*options, "noise") : nullptr;
  if (noise && module->is_training() && noise->describe() != 0)
    return "scales its noise by the whole batch";
  // SPAIC's neurons with a lasting variable keep its last value in such a buffer.
  const auto lasts = [](const std::string& buffer) { return buffer.ends_with("_start"); };
  return std::ranges::any_of(module->named_buffers(false).keys(), lasts)
             ? "carries its state into the next sample"
             : "";
}

// The samples of each length.
std::map<int64_t, Tensor> by_length(const Tensor& lengths, torch::Device device) {
  std::map<int64_t, Tensor> groups;
  for (const int64_t length :
       c10::IntArrayRef(lengths.const_data_ptr<int64_t>(), lengths.numel())) {
    if (!groups.contains(length))
      groups[length] = upload(lengths.eq(length).nonzero().flatten(), device);
  }
  return groups;
}

}  // namespace

Tensor without_padding(const Tensor& input, const Tensor& lengths) {
  if (!lengths.defined()) return input;
  const Tensor padding = padding_of(input, upload(lengths, input.device()));
  return input.flatten(2).masked_fill(padding, 0).view(input.sizes());
}

void refuse_padding(const std::string& reason) {
  throw Error(
      "the samples of a batch differ in length, and their padding would change the result: ",
      reason, "; give them one length, as the transform TimeCrop does, or use batches of 1");
}

PaddedRun::PaddedRun(Module& network, const Tensor& lengths) {
  if (!lengths.defined()) return;
  const auto visit = [&](const std::string& path, torch::nn::Module& module) {
    const std::string leak = padding_leak(module);
    if (!leak.empty()) refuse_padding(concat("'", path.empty() ? module.name() : path, "' ", leak));
    if (auto* norm = module.as<BatchNormImpl>()) norms_.push_back(norm);
  };
  visit("", network);
  for (const auto& item : network.named_modules("", false)) visit(item.key(), *item.value());
  tell_norms(lengths);
}

void PaddedRun::tell_norms(const Tensor& lengths) {
  for (BatchNormImpl* norm : norms_) norm->set_lengths(lengths);
}

Loss padded_loss(const Criterion& criterion, const Tensor& outputs, const Tensor& labels,
                 const Tensor& lengths) {
  if (!lengths.defined()) return criterion(outputs, labels);
  const auto* reducing = dynamic_cast<const ReducingCriterion*>(&criterion);
  if (reducing && reducing->over_time() != "each") {
    check_loss_outputs(outputs);
    const Tensor wide = widened(outputs), steps = upload(lengths, outputs.device());
    const Loss loss =
        criterion(reduce_steps(wide, reducing->over_time(), steps).unsqueeze(0), labels);
    return {loss.value, spread_over_steps(loss.gradient[0], wide, reducing->over_time(), steps)
                            .to(outputs.scalar_type())};
  }
  Loss all{{}, at::zeros(outputs.sizes(), outputs.options())};
  for (const auto& [length, samples] : by_length(lengths, outputs.device())) {
    const Loss loss = criterion(outputs.narrow(0, 0, length).index_select(1, samples),
                                labels.index_select(0, samples));
    const double share =
        static_cast<double>(samples.numel()) / static_cast<double>(lengths.numel());
    all.value = all.value.defined() ? all.value + loss.value * share : loss.value * share;
    all.gradient.narrow(0, 0, length).index_copy_(1, samples, loss.gradient * share);
  }
  return all;
}

Tensor padded_scores(const Criterion& criterion, const Tensor& outputs, const Tensor& lengths) {
  if (!lengths.defined()) return criterion.scores(outputs);
  if (const auto* reducing = dynamic_cast<const ReducingCriterion*>(&criterion)) {
    const Tensor steps = upload(lengths, outputs.device());
    return criterion.scores(
        reduce_steps(widened(outputs).flatten(2), reducing->over_time(), steps).unsqueeze(0));
  }
  Tensor all;
  for (const auto& [length, samples] : by_length(lengths, outputs.device())) {
    const Tensor scores = criterion.scores(outputs.narrow(0, 0, length).index_select(1, samples));
    if (!all.defined())
      all = scores.new_empty(Shape(scores.sizes().slice(1)).after({lengths.numel()}));
    all.index_copy_(0, samples, scores);
  }
  return all;
}

}  // namespace snn
