#include "labels.h"

#include <torch/types.h>

namespace snn {

Labels::Labels(const Batch& batch, const BatchShare& share) : values_(batch.labels) {
  if (!batch.input.defined() || batch.input.dim() < 3 || !values_.defined()) {
    throw ShapeError("a batch needs an input [steps, batch, ...] and labels");
  }
  const int64_t inputs = batch.input.size(1);
  if (values_.dim() == 0 && inputs == 1) values_ = values_.unsqueeze(0);
  if (values_.dim() == 0 || share.count(rows()) != inputs) {
    throw ShapeError("a batch of ", inputs, " samples has labels of shape ", values_.sizes(),
                     "; give one label for each sample, along the first axis");
  }
  samples_ = rows();
  lengths_ = checked_lengths(batch, samples_);
  if (batch.per_step) {
    select_steps(batch);
  } else if (batch.mask.defined()) {
    throw Error("a mask chooses among the labels of steps; set the batch's per_step, or remove it");
  }
  find_classes();
}

void Labels::select_steps(const Batch& batch) {
  const Shape sizes = {samples_, batch.input.size(0)};
  const auto expect_steps = [&](const char* what, c10::IntArrayRef leading, const Tensor& given) {
    if (leading == c10::IntArrayRef(sizes)) return;
    throw ShapeError("a batch of ", sizes[0], " samples of ", sizes[1], " steps has ", what,
                     " of shape ", given.sizes(), "; give one for each step, as [batch, steps]");
  };
  expect_steps("labels", values_.sizes().slice(0, std::min<size_t>(2, values_.dim())), values_);
  if (batch.mask.defined()) expect_steps("a mask", batch.mask.sizes(), batch.mask);
  Tensor counts = batch.mask.defined() ? batch.mask.cpu().ne(0) : at::ones(sizes, at::kBool);
  if (lengths_.defined()) counts = counts & (at::arange(sizes[1]) < lengths_.unsqueeze(1));
  places_ = counts.nonzero();
  values_ = values_.cpu().flatten(0, 1).index_select(0, counts.flatten().nonzero().flatten());
}

void Labels::find_classes() {
  const bool one_each = Shape(values_.sizes().slice(1)).numel() == 1;
  if (values_.is_floating_point()) {
    if (!values_.isfinite().all().item<bool>()) {
      throw Error("a label is NaN or infinite; ",
                  per_step() ? "mask such steps" : "leave such samples out of the data");
    }
    if (!one_each || (values_.frac().ne(0) | values_.lt(0)).any().item<bool>()) return;
  } else if (!one_each) {
    throw ShapeError("integer labels are one class for each sample, but these have shape ",
                     values_.sizes(),
                     "; for one-hot labels pass argmax(1), and for a class in each ",
                     "step set the batch's per_step. Numbers to predict must be floating point");
  }
  classes_ = values_.to(at::kCPU, at::kLong).reshape(-1).contiguous();
  for (const int64_t label : c10::IntArrayRef(classes_.const_data_ptr<int64_t>(), rows())) {
    if (label < 0) throw ShapeError("the data has the label ", label, "; number classes from 0");
  }
}

Tensor Labels::lengths(const BatchShard& shard) const {
  return lengths_.defined() ? shard.of(lengths_, 0) : Tensor();
}

bool Labels::classify(const Tensor& output) const {
  const bool one_output = output.numel() == output.size(0) * output.size(1);
  return classes_.defined() && !(values_.is_floating_point() && one_output);
}

Tensor Labels::values(const Tensor& output) const {
  return classify(output) ? classes_.view(values_.sizes()) : values_;
}

Labels::Steps Labels::steps_of(const BatchShard& shard, int64_t first, int64_t steps) const {
  const Tensor sample = places_.select(1, 0) - shard.first(), step = places_.select(1, 1) - first;
  const Tensor own =
      (sample.ge(0) & sample.lt(shard.count()) & step.ge(0) & step.lt(steps)).nonzero().flatten();
  return {own, (step * shard.count() + sample).index_select(0, own)};
}

Tensor checked_lengths(const Batch& batch, int64_t samples) {
  if (!batch.lengths.defined()) return {};
  const int64_t steps = batch.input.size(0);
  const bool whole =
      !batch.lengths.is_floating_point() && batch.lengths.sizes() == c10::IntArrayRef{samples};
  const Tensor lengths = batch.lengths.to(at::kCPU, at::kLong).contiguous();
  if (!whole || !lengths.clamp(1, steps).equal(lengths)) {
    throw ShapeError("the lengths of this batch must be ", samples, " integers from 1 to ", steps);
  }
  return lengths.min().item<int64_t>() < steps ? lengths : Tensor();
}

void expect_class(int64_t label, int64_t classes) {
  if (label >= 0 && label < classes) return;
  throw ShapeError("the data has the label ", label, ", but the network tells only ", classes,
                   " classes apart; give its last layer an output for each");
}

}  // namespace snn
