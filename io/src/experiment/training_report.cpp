#include "experiment/training_report.h"

#include "experiment/prediction_figures.h"
#include "files/files.h"
#include "files/text.h"
#include "report/pictures.h"
#include "snn/io/printing.h"

namespace snn {
namespace {

void add_curves(Report& report, const Description& history, const std::string& title,
                const char* key, double scale) {
  std::vector<Report::Series> lines = {{"train"}, {"validation"}};
  for (auto& line : lines) {
    for (const Description& epoch : history) {
      if (!epoch.contains(line.name) || !epoch[line.name].value(key, Description()).is_number())
        continue;
      line.x.push_back(epoch["epoch"]);
      line.y.push_back(scale * epoch[line.name][key].get<double>());
    }
  }
  if (history.size() > 1) return report.add_lines(title, "epoch", lines);
  std::vector<std::pair<std::string, double>> bars;  // one epoch makes no curve
  for (const auto& line : lines) {
    if (!line.y.empty()) bars.emplace_back(line.name, line.y[0]);
  }
  if (!bars.empty()) report.add_bars(title, bars, "");
}

void add_sweep(Report& report, const Description& sweep) {
  std::vector<Report::Series> lines = {{"accuracy_before"}, {"accuracy"}};
  for (auto& line : lines) {
    for (const Description& row : sweep) {
      line.x.push_back(row["noise"]);
      line.y.push_back(100 * row[line.name].get<double>());
    }
  }
  report.add_lines("Test accuracy under noise, %", "noise level", lines);
}

void add_classes(Report& report, const ExperimentSetup& setup, const Metrics& test) {
  constexpr size_t kMaxBars = 16;
  const size_t count = test.class_accuracy.size();
  std::vector<std::pair<std::string, double>> bars;
  for (size_t c = 0; c < count; ++c) {
    if (!std::isnan(test.class_accuracy[c]))
      bars.emplace_back(setup.class_name(static_cast<int64_t>(c)), 100 * test.class_accuracy[c]);
  }
  const bool many = bars.size() > kMaxBars;
  if (many) std::ranges::stable_sort(bars, {}, [](const auto& bar) { return bar.second; });
  if (many) bars.resize(kMaxBars);
  report.add_bars(many ? "Test accuracy of the hardest classes" : "Test accuracy by class", bars,
                  "%");
  if (count == 0 || count > Report::kMaxClasses) return;
  std::vector<std::string> classes;
  while (classes.size() < count) classes.push_back(setup.class_name(std::ssize(classes)));
  report.add_confusion(classes, numbers_of(test.confusion));
}

}  // namespace

void log_epochs(const Description& history, const RunFolder& folder) {
  std::string lines;
  std::vector<LoggedScalar> scalars;
  for (const Description& epoch : history) {
    lines += json_text(epoch) + '\n';
    const Description figures = epoch.flatten();  // "/train/loss": 0.3
    for (const auto& figure : figures.items()) {
      const std::string tag = figure.key().substr(1);
      if (!figure.value().is_number_float() || tag == "time") continue;
      scalars.push_back({tag, epoch["epoch"], epoch["time"], figure.value()});
    }
  }
  folder.write_log("metrics.jsonl", lines);
  folder.write_scalars(scalars);
}

void write_report(ExperimentSetup& setup, const Metrics& test, const Description& result,
                  const RunFolder& folder) {
  Report report(setup.config().source().stem());
  if (result.contains("accuracy_before"))
    report.add_fact("before", percentage(result["accuracy_before"]));
  if (!std::isnan(test.accuracy))
    report.add_fact(test.steps > 0 ? "test accuracy of steps" : "test accuracy",
                    percentage(test.accuracy));
  if (test.class_accuracy.size() > 5) report.add_fact("top-5", percentage(test.top5));
  if (test.label_accuracy)
    report.add_fact("test accuracy of labels", percentage(*test.label_accuracy));
  if (test.r2) report.add_fact("test r2", fixed_point(*test.r2, 4));
  if (test.mse) report.add_fact("test mse", concat(*test.mse));
  report.add_fact("epochs", result["epochs"].dump());
  report.add_fact("training time", fixed_point(result["train_seconds"], 1) + " s");
  report.add_fact("samples/s", fixed_point(result["samples_per_s"], 0));

  const Description& history = setup.trainer().history();
  add_curves(report, history, "Accuracy, %", "accuracy", 100);
  add_curves(report, history, "r2", "r2", 1);
  add_curves(report, history, "Loss", "loss", 1);
  add_sweep(report, result.value("sweep", Description::array()));
  add_classes(report, setup, test);
  add_predictions(report, setup);
  auto firing = test.firing;
  for (auto& layer : firing) layer.second *= 100;
  report.add_bars("Neurons firing in a step", firing, "%");

  Module& network = *setup.network();
  ExperimentData& data = setup.data();
  add_weights(report, network, data.picture_shape());
  data.test().rewind();
  const Batch first = *data.test().next();
  const Tensor sample = first.input.narrow(1, 0, 1);
  network.eval();
  add_activity(report, network, sample,
               first.lengths.defined() ? first.lengths[0].item<int64_t>() : sample.size(0));
  network.reset_state();
  write_file(folder.to_write("report.html"), report.html());
}

}  // namespace snn
