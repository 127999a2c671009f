#include "labels.h"

#include <torch/types.h>

#include "transfers.h"

namespace snn {

Labels::Labels(const Batch& batch, const BatchShare& share) : values_(batch.labels) {
  if (!batch.input.defined() || batch.input.dim() < 3 || !values_.defined()) {
    throw ShapeError("a batch needs an input [steps, batch, ...] and labels");
  }
  const int64_t inputs = batch.input.size(1);
  if (values_.dim() == 0 && inputs == 1) values_ = values_.unsqueeze(0);
  if (values_.dim() == 0 || share.count(size()) != inputs) {
    throw ShapeError("a batch of ", inputs, " samples has labels of shape ", values_.sizes(),
                     "; give one label for each sample, along the first axis");
  }
  const int64_t samples = size();
  const bool one_each = values_.numel() == samples;
  if (values_.is_floating_point()) {
    if (!values_.isfinite().all().item<bool>()) {
      throw Error("a label is NaN or infinite; leave such samples out of the data");
    }
    if (!one_each || (values_.frac().ne(0) | values_.lt(0)).any().item<bool>()) return;
  } else if (!one_each) {
    throw ShapeError("integer labels are one class for each sample, but these have shape ",
                     values_.sizes(), "; for one-hot labels pass argmax(1). Targets of any other ",
                     "kind must be floating point: they go to the loss, and have no accuracy");
  }
  classes_ = values_.to(at::kCPU, at::kLong).reshape(-1).contiguous();
  for (const int64_t label : c10::IntArrayRef(classes_.const_data_ptr<int64_t>(), samples)) {
    if (label < 0) throw ShapeError("the data has the label ", label, "; number classes from 0");
  }
}

bool Labels::classify(const Tensor& output) const {
  const bool one_output = output.numel() == output.size(0) * output.size(1);
  return classes_.defined() && !(values_.is_floating_point() && one_output);
}

Tensor Labels::for_loss(const Tensor& output, const BatchShard& shard) const {
  const Tensor all = classify(output) ? classes_.view(values_.sizes()) : values_;
  return upload(shard.of(all, 0), output.device());
}

void expect_class(int64_t label, int64_t classes) {
  if (label >= 0 && label < classes) return;
  throw ShapeError("the data has the label ", label, ", but the network tells only ", classes,
                   " classes apart; give its last layer an output for each");
}

}  // namespace snn
