#include "experiment/fitted_loss.h"

#include <torch/types.h>

#include "data/datasets.h"

namespace snn {
namespace {

// The targets of a sample that count, in rows.
Tensor counted_targets(const Sample& sample) {
  if (!sample.step_targets.defined()) return sample.target.reshape({1, -1});
  const Tensor rows = sample.step_targets.reshape({sample.step_targets.size(0), -1});
  return sample.mask.defined() ? rows.index_select(0, sample.mask.nonzero().flatten()) : rows;
}

// As scikit-learn has them: samples / (classes * samples of the class).
std::vector<double> balanced_weights(const Dataset& training) {
  std::vector<double> counts(training.classes().size());
  for (int64_t i = 0; i < training.size(); ++i) {
    if (has_sample_classes(training)) {
      ++counts.at(training.label(i));
      continue;
    }
    const Tensor labels = counted_targets(training.get(i)).to(at::kLong).contiguous();
    for (const int64_t label : std::span(labels.const_data_ptr<int64_t>(), labels.numel()))
      ++counts.at(label);
  }
  const double total = std::accumulate(counts.begin(), counts.end(), 0.0);
  const auto present = static_cast<double>(std::ssize(counts) - std::ranges::count(counts, 0.0));
  for (double& count : counts) count = count > 0 ? total / (present * count) : 1;
  return counts;
}

std::vector<double> class_weights(const Description& given, const Dataset& training) {
  if (training.task().numbers)
    throw OptionError({}, "the targets are numbers, not classes; remove it");
  if (given == "balanced") return balanced_weights(training);
  if (!given.is_object())
    throw OptionError({},
                      "expected 'balanced', a list of weights, or weights by the names of classes");
  const auto& names = training.classes();
  std::vector<double> weights(names.size(), 1);
  for (const auto& item : given.items()) {
    const auto found = std::ranges::find(names, item.key());
    if (found == names.end())
      throw OptionError({item.key()}, "is no class of the data" +
                                          (names.size() <= 50 ? suggest(item.key(), names) : ""));
    within(item.key(), [&] { decode(item.value(), weights[found - names.begin()]); });
  }
  return weights;
}

// About the first row, so that targets far from zero lose no digits. A constant one is only
// shifted.
Description target_statistics(const Dataset& training) {
  if (!training.task().numbers)
    throw OptionError({"standardize"}, "the targets are classes, not numbers; remove it");
  Tensor origin, sum = at::zeros({}, at::kDouble), squares = sum;
  int64_t count = 0;
  for (int64_t i = 0; i < training.size(); ++i) {
    const Tensor rows = counted_targets(training.get(i)).to(at::kDouble);
    if (rows.size(0) == 0) continue;
    if (!origin.defined()) origin = rows[0];
    sum = sum + (rows - origin).sum(0);
    squares = squares + (rows - origin).square().sum(0);
    count += rows.size(0);
  }
  if (count == 0) throw OptionError({"standardize"}, "the training data has no targets that count");
  const Tensor variance = squares / count - (sum / count).square();
  return {{"mean", encode(Values(origin + sum / count))},
          {"std", encode(Values(at::where(variance > 0, variance, 1).sqrt()))}};
}

}  // namespace

Description fit_loss(const Description& loss, const Description& saved,
                     const std::function<const Dataset&()>& training) {
  Description fitted = Description::object();
  if (!loss.is_object()) return fitted;
  if (const Description weights = loss.value("class_weights", Description());
      weights.is_string() || weights.is_object()) {
    fitted["class_weights"] =
        saved.contains("class_weights") ? saved["class_weights"] : within("class_weights", [&] {
          return Description(class_weights(weights, training()));
        });
  }
  if (loss.value("standardize", Description()) == true && !loss.contains("mean") &&
      !loss.contains("std")) {
    const Description found = saved.contains("mean") ? saved : target_statistics(training());
    for (const char* key : {"mean", "std"}) fitted[key] = found.at(key);
  }
  return fitted;
}

}  // namespace snn
