#include "starter/sample_survey.h"

#include <torch/types.h>

#include "data/datasets.h"
#include "data/transforms.h"

namespace snn {
namespace {

int64_t quantile_of(std::vector<int64_t> values, double share) {
  std::ranges::sort(values);
  return values.empty() ? 0 : values[std::llround(share * static_cast<double>(values.size() - 1))];
}

}  // namespace

SampleSurvey::SampleSurvey(const Dataset& data, const std::vector<Description>& transforms) {
  constexpr int64_t kSamples = 200;
  const Pipeline pipeline = make_pipeline(transforms);
  std::vector<int64_t> order = shuffled(data.size(), Random{0}, 0), steps, rates;
  order.resize(std::min(kSamples, data.size()));
  std::vector<std::vector<int64_t>> sizes;
  std::vector<Tensor> vectors;
  double values = 0, squares = 0, zeros = 0;
  for (const int64_t index : order) {
    const Sample sample =
        PipelineRun{pipeline, data, index}.apply(data.get(index), 0, pipeline.size());
    if (data.task().numbers) {
      const Tensor& target = data.task().per_step ? sample.step_targets : sample.target;
      outputs = target.size(-1);
      binary_targets = binary_targets && (target.eq(0) | target.eq(1)).all().item<bool>();
    }
    if (sample.recording) {
      const Sensor& own = sample.recording->sensor;
      recordings = true;
      sensor = {std::max(sensor.width, own.width), std::max(sensor.height, own.height),
                own.polarities, sensor.guessed || own.guessed};
      continue;
    }
    timed = sample.timed;
    const Tensor x = sample.values.to(at::kFloat);
    const auto own = x.sizes().slice(timed ? 1 : 0);
    sizes.resize(own.size());
    for (size_t axis = 0; axis < own.size(); ++axis) sizes[axis].push_back(own[axis]);
    if (timed) steps.push_back(x.size(0));
    if (!timed && x.dim() == 1) vectors.push_back(x);
    rates.push_back(std::llround(sample.rate));
    spikes = spikes && x.eq(x.round().clamp(-1, 255)).all().item<bool>();
    grey = grey && !timed && x.dim() == 3 && x.eq(x[0]).all().item<bool>();
    values += static_cast<double>(x.numel());
    squares += x.square().sum().item<double>();
    zeros += x.eq(0).sum().item<double>();
  }
  for (const auto& axis : sizes) {
    shape.push_back(quantile_of(axis, 0.5));
    one_shape = one_shape && std::ranges::min(axis) == std::ranges::max(axis);
  }
  if (one_shape && !vectors.empty() && shape.numel() >= 64) {
    const Tensor all = at::stack(vectors), largest = all.amax(0);
    one_scale = (all.ge(0).all() & (2 * largest.median() > largest.max())).item<bool>();
  }
  least_steps = quantile_of(steps, 0);
  median_steps = quantile_of(steps, 0.5);
  usual_steps = quantile_of(steps, 0.98);
  most_steps = quantile_of(steps, 1);
  rate = quantile_of(rates, 0.5);
  spikes = spikes && zeros * 2 > values;
  root_mean_square = values > 0 ? std::sqrt(squares / values) : 0;
}

}  // namespace snn
