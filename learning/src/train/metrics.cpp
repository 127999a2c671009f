#include "metrics.h"

#include <torch/types.h>

#include <cmath>

#include "labels.h"

namespace snn {

void MetricsAccumulator::declare_in(Stateful& owner) {
  owner.declare("epoch.samples", samples_);
  owner.declare("epoch.correct", correct_);
  owner.declare("epoch.top5", top5_);
  owner.declare("epoch.with_loss", with_loss_);
  owner.declare("epoch.loss", loss_);
  owner.declare("epoch.seconds", seconds);
  owner.declare(confusion_.entry("epoch.confusion"));
}

void MetricsAccumulator::add(const Tensor& scores, const Tensor& labels,
                             std::optional<double> loss) {
  const int64_t batch = scores.size(0), classes = scores.size(1);
  if (!has_accuracy()) return count(batch, loss);
  if (confusion_.classes() != classes) confusion_ = Confusion(classes);
  const float* row = scores.const_data_ptr<float>();
  for (int64_t b = 0; b < batch; ++b, row += classes) {
    const int64_t label = labels.const_data_ptr<int64_t>()[b];
    expect_class(label, classes);
    // Of equal scores the first wins, so that a silent network is right only by chance.
    const int64_t predicted = std::max_element(row, row + classes) - row;
    int64_t ahead = 0;
    for (int64_t c = 0; c < classes; ++c) {
      ahead += (c < label ? !(row[c] < row[label]) : row[c] > row[label]) ? 1 : 0;
    }
    correct_ += predicted == label ? 1 : 0;
    top5_ += ahead < 5 ? 1 : 0;
    confusion_.count(label, predicted);
  }
  count(batch, loss);
}

void MetricsAccumulator::add_regression(int64_t batch, double loss) {
  confusion_ = Confusion();
  count(batch, loss);
}

void MetricsAccumulator::count(int64_t batch, std::optional<double> loss) {
  samples_ += batch;
  if (loss) {
    with_loss_ += batch;
    loss_ += *loss * batch;
  }
}

Metrics MetricsAccumulator::metrics() const {
  const double samples = has_accuracy() ? static_cast<double>(std::max<int64_t>(samples_, 1)) : NAN;
  return {.samples = samples_,
          .loss = with_loss_ > 0 ? std::optional(loss_ / with_loss_) : std::nullopt,
          .accuracy = correct_ / samples,
          .top5 = top5_ / samples,
          .seconds = seconds,
          .confusion = confusion_.matrix()};
}

Description Metrics::describe() const {
  Description all;
  if (!std::isnan(accuracy)) all = {{"accuracy", accuracy}, {"top5", top5}};
  if (loss) all["loss"] = *loss;
  all["samples"] = samples;
  all["seconds"] = seconds;
  for (const auto& [layer, rate] : firing) all["firing"][layer] = rate;
  return all;
}

}  // namespace snn
