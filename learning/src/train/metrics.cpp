#include "metrics.h"

#include <torch/types.h>

#include <cmath>

namespace snn {

void MetricsAccumulator::declare_in(Stateful& owner) {
  owner.declare("epoch.samples", samples_);
  owner.declare("epoch.correct", correct_);
  owner.declare("epoch.top5", top5_);
  owner.declare("epoch.with_loss", with_loss_);
  owner.declare("epoch.loss", loss_);
  owner.declare("epoch.seconds", seconds);
  owner.declare(confusion_.entry("epoch.confusion"));
  owner.declare({.name = "epoch.steps",
                 .lifetime = Lifetime::progress,
                 .get = [this] { return at::full({steps_ > 0 ? 1 : 0}, steps_, at::kLong); },
                 .set = [this](const Tensor& value) { steps_ = value.sum().item<int64_t>(); },
                 .optional = true});
  owner.declare({.name = "epoch.errors",
                 .lifetime = Lifetime::progress,
                 .get = [this] { return sums_.defined() ? sums_ : at::empty({0}); },
                 .set =
                     [this](const Tensor& value) {
                       sums_ = value.numel() > 0
                                   ? value.to(at::kCPU, at::kDouble, false, true).contiguous()
                                   : Tensor();
                     },
                 .check =
                     [](const Tensor& value) {
                       return expect_shape({kSums, value.numel() / kSums}, value);
                     },
                 .optional = true});
}

void MetricsAccumulator::add(const Tensor& scores, const Labels& labels,
                             std::optional<double> loss) {
  const int64_t batch = scores.size(0), classes = scores.size(1);
  if (!has_accuracy()) return count(labels, loss);
  if (confusion_.classes() != classes) confusion_ = Confusion(classes);
  const float* row = scores.const_data_ptr<float>();
  for (int64_t b = 0; b < batch; ++b, row += classes) {
    const int64_t label = labels.classes().const_data_ptr<int64_t>()[b];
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
  count(labels, loss);
}

void MetricsAccumulator::add_regression(const Labels& labels, double loss) {
  confusion_ = Confusion();
  count(labels, loss);
}

// The mean and the spread are Welford's, which stay accurate for targets far from zero.
void MetricsAccumulator::add_errors(const Tensor& predictions, const Tensor& targets, bool binary) {
  const int64_t outputs = predictions.size(1);
  if (!sums_.defined() || sums_.size(1) != outputs)
    sums_ = at::zeros({kSums, outputs}, at::kDouble);
  const Tensor wanted = targets.to(at::kCPU, at::kDouble).reshape(predictions.sizes());
  const auto y = wanted.accessor<double, 2>();
  const auto p = predictions.accessor<float, 2>();
  auto sums = sums_.accessor<double, 2>();
  for (int64_t row = 0; row < predictions.size(0); ++row) {
    for (int64_t k = 0; k < outputs; ++k) {
      const double target = y[row][k], before = target - sums[kMean][k];
      sums[kMean][k] += before / ++sums[kCount][k];
      sums[kSpread][k] += before * (target - sums[kMean][k]);
      sums[kSquaredError][k] += (p[row][k] - target) * (p[row][k] - target);
      sums[kAgreements][k] += !binary ? NAN : (p[row][k] > 0.5) == (target > 0.5) ? 1 : 0;
    }
  }
}

void MetricsAccumulator::count(const Labels& labels, std::optional<double> loss) {
  samples_ += labels.size();
  if (labels.per_step()) steps_ += labels.rows();
  if (loss) {
    with_loss_ += labels.rows();
    loss_ += *loss * labels.rows();
  }
}

Metrics MetricsAccumulator::metrics() const {
  const double rows =
      has_accuracy() ? static_cast<double>(std::max<int64_t>(steps_ > 0 ? steps_ : samples_, 1))
                     : NAN;
  Metrics all{.samples = samples_,
              .loss = with_loss_ > 0 ? std::optional(loss_ / with_loss_) : std::nullopt,
              .accuracy = correct_ / rows,
              .top5 = top5_ / rows,
              .seconds = seconds,
              .confusion = confusion_.matrix(),
              .class_accuracy = confusion_.recall(),
              .steps = steps_};
  if (!sums_.defined() || sums_[kCount][0].item<double>() == 0) return all;
  const Tensor error = sums_[kSquaredError], spread = sums_[kSpread];
  all.mse = (error / sums_[kCount]).mean().item<double>();
  // As in scikit-learn, a constant target scores 1 if it is met exactly, and otherwise 0.
  all.r2 =
      at::where(spread > 0, 1 - error / spread, error.eq(0).to(at::kDouble)).mean().item<double>();
  const auto agreement = (sums_[kAgreements] / sums_[kCount]).mean().item<double>();
  if (!std::isnan(agreement)) all.label_accuracy = agreement;
  return all;
}

Description Metrics::describe() const {
  Description all;
  if (!std::isnan(accuracy)) all = {{"accuracy", accuracy}, {"top5", top5}};
  if (label_accuracy) all["label_accuracy"] = *label_accuracy;
  if (r2) all["r2"] = *r2;
  if (mse) all["mse"] = *mse;
  if (loss) all["loss"] = *loss;
  if (steps > 0) all["steps"] = steps;
  all["samples"] = samples;
  all["seconds"] = seconds;
  for (const auto& [layer, rate] : firing) all["firing"][layer] = rate;
  return all;
}

}  // namespace snn
