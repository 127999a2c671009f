#include "experiment/prediction_figures.h"

#include <iomanip>

#include "data/sample_source.h"
#include "files/text.h"
#include "report/pictures.h"

namespace snn {
namespace {

constexpr int64_t kShownSamples = 256, kShownPictures = 12, kShownOutputs = 4;

// A test sample, with a row for each of its targets that counts.
struct Outcome {
  int64_t index;
  Tensor steps;               // of those rows
  Tensor targets, predicted;  // classes [rows], or numbers [rows, outputs]
  double error;               // how badly it went; 0 if its classes are all right
};

Outcome outcome_of(const Batch& batch, const Tensor& all_scores, int64_t b, int64_t index,
                   bool numbers) {
  Tensor targets = batch.labels[b], scores = all_scores[b], steps = at::zeros({1}, at::kLong);
  if (batch.per_step) {
    steps =
        at::arange(batch.lengths.defined() ? batch.lengths[b].item<int64_t>() : targets.size(0));
    if (batch.mask.defined())
      steps = steps.masked_select(batch.mask[b].narrow(0, 0, steps.size(0)).ne(0));
  }
  targets = batch.per_step ? targets.index_select(0, steps) : targets.unsqueeze(0);
  scores = batch.per_step ? scores.index_select(0, steps) : scores.unsqueeze(0);
  if (numbers) {
    targets = targets.unsqueeze(-1).flatten(1);
    scores = scores.slice(1, -targets.size(1));
    return {index, steps, targets, scores,
            (scores - targets).square().mean().nan_to_num().item<double>()};
  }
  targets = targets.flatten();
  const Tensor predicted = scores.argmax(1);
  const Tensor error = batch.per_step ? predicted.ne(targets).to(at::kFloat).mean().nan_to_num()
                                      : scores.max() - scores[0][targets[0]];
  return {index, steps, targets, predicted, error.item<double>()};
}

class PredictionFigures {
 public:
  PredictionFigures(Report& report, ExperimentSetup& setup)
      : report_(report),
        setup_(setup),
        loader_(setup.data().some_tests(kShownSamples)),
        samples_(loader_->dataset()),
        task_(samples_.task()) {
    for (const Batch& batch : *loader_) {
      const Tensor scores = setup.trainer().predict_batch(batch, std::ssize(outcomes_));
      for (int64_t b = 0; b < scores.size(0); ++b)
        outcomes_.push_back(outcome_of(batch, scores, b, std::ssize(outcomes_), task_.numbers));
    }
    std::erase_if(outcomes_, [](const Outcome& one) { return one.steps.numel() == 0; });
  }

  void add_all() {
    if (outcomes_.empty()) return;
    if (task_.numbers) add_numbers();
    std::vector<Outcome> some, worst = outcomes_;
    const int64_t count = std::min(kShownPictures, std::ssize(outcomes_));
    for (int64_t k = 0; k < count; ++k)
      some.push_back(outcomes_[k * std::ssize(outcomes_) / count]);
    std::ranges::stable_sort(worst, std::greater(), &Outcome::error);
    if (task_.per_step) {
      add_steps("A typical test sample", worst[worst.size() / 2]);
      add_steps("The worst test sample", worst[0]);
    }
    std::erase_if(worst, [](const Outcome& one) { return one.error == 0; });
    worst.resize(std::min<size_t>(worst.size(), kShownPictures));
    const std::string among = concat(" among ", outcomes_.size(), " test samples");
    add_pictures("Some test inputs", some);
    add_pictures("The worst mistakes" + among, worst);
    std::vector<std::vector<std::string>> rows = {
        {"sample", task_.per_step ? "result" : "target \u2192 prediction"}};
    for (const Outcome& one : worst) rows.push_back({short_origin(one), verdict(one)});
    report_.add_table("Where those mistakes are", rows);
  }

 private:
  std::string output_name(int64_t k) const {
    return k < std::ssize(task_.outputs) ? task_.outputs[k] : concat("output ", k);
  }

  // A report is passed on, so it has no more of a path than the last folder.
  std::string short_origin(const Outcome& one) const {
    const std::filesystem::path whole = samples_.origin(one.index);
    return whole.parent_path().filename() / whole.filename();
  }

  std::string verdict(const Outcome& one) const {
    if (task_.per_step)
      return task_.numbers ? concat("mse ", std::setprecision(3), one.error)
                           : fixed_point(100 * (1 - one.error), 0) + "% of steps right";
    const auto text = [&](const Tensor& row) {
      if (!task_.numbers) return setup_.class_name(row.item<int64_t>());
      std::vector<std::string> numbers;
      for (const double value : numbers_of(row))
        numbers.push_back(concat(std::setprecision(4), value));
      return some_of(numbers, kShownOutputs);
    };
    const std::string target = text(one.targets[0]), predicted = text(one.predicted[0]);
    return !task_.numbers && target == predicted ? target : concat(target, " \u2192 ", predicted);
  }

  void add_pictures(const std::string& title, const std::vector<Outcome>& chosen) {
    std::vector<Report::Picture> pictures;
    for (const Outcome& one : chosen) {
      const Sample sample = setup_.data().picture_of(samples_, one.index);
      pictures.push_back(input_picture(sample.values, sample.timed, verdict(one)));
    }
    report_.add_gallery(title, pictures);
  }

  void add_steps(const std::string& title, const Outcome& one) {
    const auto first = [&](const Tensor& rows) {
      return numbers_of(task_.numbers ? rows.select(1, 0) : rows);
    };
    const auto steps = numbers_of(one.steps);
    report_.add_lines(
        concat(title, ": ", task_.numbers ? output_name(0) : "the number of each step's class"),
        "step",
        {{"prediction", steps, first(one.predicted)}, {"target", steps, first(one.targets), true}});
  }

  void add_numbers() {
    constexpr int64_t kMaxPoints = 2000;
    const auto joined = [&](Tensor Outcome::*part) {
      std::vector<Tensor> rows;
      for (const Outcome& one : outcomes_) rows.push_back(one.*part);
      const Tensor all = at::cat(rows);
      return all.slice(0, 0, all.size(0), 1 + all.size(0) / kMaxPoints);
    };
    const Tensor targets = joined(&Outcome::targets), predicted = joined(&Outcome::predicted);
    const auto* split = dynamic_cast<const SourceSplit*>(&whole_of(samples_));
    for (int64_t k = 0; k < std::min(kShownOutputs, targets.size(1)); ++k) {
      const auto wanted = numbers_of(targets.select(1, k)),
                 given = numbers_of(predicted.select(1, k));
      report_.add_scatter(concat("Predictions of ", output_name(k), " against their targets"),
                          "target", {"", wanted, given});
      if (!split || !split->source()->chronological || task_.per_step) continue;
      const auto order = numbers_of(at::arange(targets.size(0)));
      report_.add_lines(concat("Predictions of ", output_name(k), " in time"),
                        "test samples, in order",
                        {{"prediction", order, given}, {"target", order, wanted, true}});
    }
  }

  Report& report_;
  ExperimentSetup& setup_;
  std::unique_ptr<Loader> loader_;
  const Dataset& samples_;
  Dataset::Task task_;
  std::vector<Outcome> outcomes_;
};

}  // namespace

void add_predictions(Report& report, ExperimentSetup& setup) {
  PredictionFigures(report, setup).add_all();
}

}  // namespace snn
