#include "data/collate.h"

#include <torch/types.h>

namespace snn {
namespace {

// `at::stack(sequences, 1)` for tensors that are alike, at the speed of a plain copy. The time
// comes out of the network's, whose threads wait while this has one of their cores.
Tensor side_by_side(const std::vector<Tensor>& sequences) {
  const Tensor& first = sequences[0];
  const int64_t steps = first.size(0), bytes = static_cast<int64_t>(first.nbytes()) / steps;
  Tensor all = at::empty(Shape(first.sizes().slice(1)).after({steps, std::ssize(sequences)}),
                         first.options());
  auto* to = static_cast<char*>(all.mutable_data_ptr());
  for (int64_t t = 0; t < steps; ++t) {
    for (const Tensor& one : sequences)
      to = std::copy_n(static_cast<const char*>(one.const_data_ptr()) + t * bytes, bytes, to);
  }
  return all;
}

// Sequences [T, ...] side by side along `axis`, 0 or 1, with zeros after the shorter ones.
Tensor padded_stack(const std::vector<Tensor>& sequences, int64_t steps, int64_t axis) {
  const auto is_like_first = [&](const Tensor& one) {
    return one.size(0) == steps && one.is_contiguous() && one.dtype() == sequences[0].dtype() &&
           one.is_cpu();
  };
  if (axis == 1 && std::ranges::all_of(sequences, is_like_first)) return side_by_side(sequences);
  if (std::ranges::all_of(sequences, [&](const Tensor& one) { return one.size(0) == steps; }))
    return at::stack(sequences, axis);
  torch::Dtype dtype = sequences[0].scalar_type();
  for (const Tensor& one : sequences) dtype = at::promote_types(dtype, one.scalar_type());
  Shape leading = {steps};
  leading.insert(leading.begin() + axis, std::ssize(sequences));
  Tensor all = at::zeros(Shape(sequences[0].sizes().slice(1)).after(leading), dtype);
  for (int64_t b = 0; const Tensor& one : sequences)
    all.select(axis, b++).narrow(0, 0, one.size(0)).copy_(one);
  return all;
}

// What is wrong with the targets of a sample; "" if nothing is.
std::string target_problem(const Sample& sample, const Sample& first, const Dataset::Task& task) {
  const bool has_steps = sample.step_targets.defined();
  if (has_steps != task.per_step || (!has_steps && sample.target.defined() != task.numbers)) {
    return "its targets are not those that the data set's task_ states; set that";
  }
  if (!has_steps) {
    return !task.numbers || sample.target.numel() == first.target.numel()
               ? ""
               : concat("has ", sample.target.numel(), " targets, but others have ",
                        first.target.numel());
  }
  const int64_t steps = sample.timed ? sample.values.size(0) : 0;
  const auto fits = [&](const Tensor& of_steps) {
    return of_steps.dim() > 0 && of_steps.size(0) == steps;
  };
  if (fits(sample.step_targets) &&
      (!sample.mask.defined() || (fits(sample.mask) && sample.mask.dim() == 1)) &&
      sample.step_targets.sizes().slice(1) == first.step_targets.sizes().slice(1)) {
    return "";
  }
  return concat("has ", steps, " steps, but targets of the shape ", sample.step_targets.sizes(),
                "; a transform that changes the steps must change the targets and the mask alike");
}

}  // namespace

Batch collate(const std::vector<Sample>& samples, const Dataset& dataset, c10::IntArrayRef indices,
              std::optional<int64_t> steps) {
  const Sample& first = samples[0];
  const Dataset::Task& task = dataset.task();
  const auto step_shape = [](const Sample& sample) {
    return sample.values.sizes().slice(sample.timed ? 1 : 0);
  };
  std::vector<Tensor> values, targets, masks;
  std::vector<int64_t> lengths;
  const bool masked =
      std::ranges::any_of(samples, [](const Sample& sample) { return sample.mask.defined(); });
  for (size_t k = 0; k < samples.size(); ++k) {
    const Sample& sample = samples[k];
    if (sample.recording) throw Error("the samples are events; add Frames to the transforms");
    if (sample.timed != first.timed || step_shape(sample) != step_shape(first)) {
      throw ShapeError(dataset.origin(indices[k]), " has the shape ", sample.values.sizes(),
                       " and ", dataset.origin(indices[0]), " has ", first.values.sizes(),
                       "; Resize images or, for events, give the data set's 'sensor'");
    }
    if (sample.rate != first.rate) {
      throw ShapeError(dataset.origin(indices[k]), " is at ", sample.rate, " Hz and ",
                       dataset.origin(indices[0]), " at ", first.rate,
                       " Hz; add Resample to the transforms");
    }
    if (const auto problem = target_problem(sample, first, task); !problem.empty())
      throw ShapeError(dataset.origin(indices[k]), ": ", problem);
    if (sample.values.numel() == 0)
      throw ShapeError(dataset.origin(indices[k]), " is empty; leave it out");
    values.push_back(sample.values);
    if (sample.timed) lengths.push_back(sample.values.size(0));
    if (task.per_step || task.numbers)
      targets.push_back(task.per_step ? sample.step_targets : sample.target);
    if (masked && task.per_step)
      masks.push_back(sample.mask.defined() ? sample.mask : at::ones({lengths.back()}, at::kBool));
  }

  Batch batch{.per_step = task.per_step};
  if (first.timed) {
    const auto [shortest, longest] = std::ranges::minmax(lengths);
    batch.input = padded_stack(values, longest, 1);
    if (shortest < longest) batch.lengths = at::tensor(lengths);
    if (task.per_step) batch.labels = padded_stack(targets, longest, 0);
    if (!masks.empty()) batch.mask = padded_stack(masks, longest, 0);
  } else {
    if (!steps) throw Error("the samples are still images or vectors; give the number of 'steps'");
    const Tensor stills = at::stack(values);
    batch.input = stills.expand(Shape(stills.sizes()).after({*steps}));
  }
  if (task.numbers && !task.per_step)
    batch.labels = at::stack(targets).reshape({std::ssize(targets), -1});
  if (task.numbers) batch.labels = batch.labels.to(at::kFloat);
  return batch;
}

}  // namespace snn
