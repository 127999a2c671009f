#include "gradient/loss_parts.h"

#include <ATen/OpMathType.h>
#include <torch/types.h>

#include "lineage.h"
#include "transfers.h"

namespace snn {
namespace {

// `[1, B, C]`: the one step of each output that "last" or "max" reads.
Tensor chosen_steps(const Tensor& outputs, const std::string& over_time, const Tensor& lengths) {
  if (over_time == "last") return (lengths - 1).view({1, -1, 1}).expand({1, -1, outputs.size(2)});
  if (!lengths.defined()) return outputs.argmax(0, true);
  return outputs.masked_fill(padding_of(outputs, lengths), -INFINITY).argmax(0, true);
}

}  // namespace

void check_loss_outputs(const Tensor& outputs) {
  if (!outputs.defined() || !outputs.is_floating_point()) {
    throw Error("a loss takes floating-point outputs; pass those of the network, or convert them");
  }
  if (outputs.dim() != 3 || outputs.numel() == 0) {
    throw ShapeError("a loss takes outputs [steps, batch, classes], got ", outputs.sizes(),
                     "; use unsqueeze(0) for a single step");
  }
}

Tensor class_targets(const Tensor& outputs, const Tensor& labels, double on, double off) {
  const int64_t batch = outputs.size(1);
  const int64_t classes = outputs.size(2);
  const bool column = labels.dim() == 2 && labels.size(1) == 1 && classes > 1;
  if ((labels.dim() != 1 && !column) || labels.size(0) != batch || labels.is_floating_point()) {
    throw ShapeError("expected ", batch, " integer labels, got ", labels.scalar_type(), " ",
                     labels.sizes(),
                     "; give each sample's class, or give a loss such as MSE floating-point ",
                     "targets [", batch, ", ", classes, "]");
  }
  const Tensor index = labels.reshape(-1).to(torch::kInt64).contiguous();
  if (index.is_cuda()) {  // to look at them here would wait for the GPU
    at::_assert_async(index.clamp(0, classes - 1).eq(index).all(),
                      "a label is outside the network's outputs; give the last layer one for each "
                      "class");
  } else if (index.is_cpu()) {
    for (const int64_t label : c10::IntArrayRef(index.const_data_ptr<int64_t>(), batch)) {
      if (label >= 0 && label < classes) continue;
      throw ShapeError("label ", label, " is outside the network's ", classes,
                       " outputs; give the last layer one for each class");
    }
  }
  const auto options = outputs.options().dtype(at::toOpMathType(outputs.scalar_type()));
  return torch::full({batch, classes}, off, options)
      .scatter_(1, upload(index, outputs.device()).unsqueeze(1), on);
}

Tensor number_targets(const Tensor& outputs, const Tensor& targets) {
  const auto sizes = outputs.sizes().slice(1);
  const bool one_output = sizes[1] == 1 && targets.sizes() == sizes.slice(0, 1);
  if (!targets.is_floating_point() || (targets.sizes() != sizes && !one_output)) return {};
  const char* problem = "a target rate is NaN or infinite; leave such samples out of the data";
  if (targets.is_cuda()) {  // to look at them here would wait for the GPU
    at::_assert_async(targets.isfinite().all(), problem);
  } else if (!targets.isfinite().all().item<bool>()) {
    throw Error(problem);
  }
  return upload(targets, outputs.device())
      .to(at::toOpMathType(outputs.scalar_type()))
      .reshape(sizes);
}

Tensor per_output(const Tensor& outputs, const std::vector<double>& numbers, const char* option) {
  if (numbers.size() != 1 && std::ssize(numbers) != outputs.size(-1)) {
    throw ShapeError("the loss's '", option, "' has ", numbers.size(),
                     " numbers, but the network has ", outputs.size(-1),
                     " outputs; give one for each");
  }
  return upload(at::tensor(numbers, at::toOpMathType(outputs.scalar_type())), outputs.device());
}

Tensor padding_of(const Tensor& sequence, const Tensor& lengths) {
  return at::arange(sequence.size(0), lengths.options()).view({-1, 1, 1}) >=
         lengths.view({1, -1, 1});
}

Tensor reduce_steps(const Tensor& outputs, const std::string& over_time, const Tensor& lengths) {
  if (!lengths.defined()) {
    if (over_time == "sum") return outputs.sum(0);
    if (over_time == "last") return outputs.select(0, -1);
    return over_time == "max" ? outputs.amax(0) : outputs.mean(0);
  }
  if (over_time == "last" || over_time == "max") {
    return outputs.gather(0, chosen_steps(outputs, over_time, lengths))[0];
  }
  const Tensor sum = outputs.masked_fill(padding_of(outputs, lengths), 0).sum(0);
  return over_time == "sum" ? sum : sum / lengths.unsqueeze(1);
}

Tensor spread_over_steps(const Tensor& gradient, const Tensor& outputs,
                         const std::string& over_time, const Tensor& lengths) {
  if (over_time == "each") return gradient;
  if (over_time == "last" || over_time == "max") {
    Tensor spread = torch::zeros(outputs.sizes(), outputs.options());
    if (over_time == "max" || lengths.defined()) {
      return spread.scatter_(0, chosen_steps(outputs, over_time, lengths), gradient.unsqueeze(0));
    }
    spread.select(0, -1).copy_(gradient);
    return spread;
  }
  const Tensor each = over_time == "sum"  ? gradient
                      : lengths.defined() ? gradient / lengths.unsqueeze(1)
                                          : gradient / outputs.size(0);
  if (!lengths.defined()) return each.expand_as(outputs).contiguous();
  return each.expand_as(outputs).masked_fill(padding_of(outputs, lengths), 0);
}

Loss loss_of(const Tensor& outputs, const Tensor& value, const Tensor& gradient) {
  Loss loss{value, gradient.to(outputs.scalar_type())};
  Lineage::note_loss(outputs, loss.gradient);
  return loss;
}

}  // namespace snn
