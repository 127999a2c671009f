#include "training_run.h"

#include "console.h"
#include "profile.h"
#include "training_report.h"

namespace snn::app {
namespace {

// The last of the epochs with the best validation accuracy, or else the best in training.
int64_t best_epoch(const Description& history) {
  int64_t best = 0;
  double highest = -1;
  for (const Description& epoch : history) {
    const double accuracy = epoch.value("validation", epoch.at("train")).at("accuracy");
    if (accuracy < highest) continue;
    highest = accuracy;
    best = epoch.at("epoch");
  }
  return best;
}

std::string summary_of(const Description& metrics) {
  return (metrics.contains("loss") ? "loss " + fixed(metrics["loss"], 4) + ", " : "") +
         "accuracy " + percent(metrics["accuracy"]);
}

// The files of a run, which the first rank writes. Each is replaced atomically, and in an order
// that a kill cannot upset: what is newer than last.pt is written again, the same, on getting there
// again.
class RunFiles {
 public:
  RunFiles(const Experiment& experiment, Loader& training, const std::string& out, bool resume,
           bool overwrite)
      : experiment_(&experiment), checkpoint_(experiment.checkpoint(training)) {
    on_first_rank(
        [&] { folder_.emplace(out, experiment.config().source().stem(), resume, overwrite); });
    path_ = Communicator::world()->gather(folder_ ? folder_->path().string() : "")[0];
  }

  const std::filesystem::path& path() const { return path_; }

  void save(const std::string& name) const {
    on_first_rank([&] {
      for (const auto& weight : state_dict(*experiment_->network())) {
        if (weight.value().isfinite().all().item<bool>()) continue;
        throw RunError("'", weight.key(), "' became NaN or infinite by batch ",
                       experiment_->trainer().batches(), "; lower the learning rate");
      }
      checkpoint_.save(path_ / name);
    });
  }

  void write_metrics() const {
    on_first_rank([&] { log_epochs(experiment_->trainer().history(), *folder_); });
  }

  void end_epoch() const {
    const Trainer& trainer = experiment_->trainer();
    if (best_epoch(trainer.history()) == trainer.epochs()) save("best.pt");
    save("last.pt");
    write_metrics();
  }

  void report(Data& data, const Metrics& test, const Description& result) const {
    on_first_rank([&] { write_report(*experiment_, data, test, result, *folder_); });
  }

 private:
  static void on_first_rank(const std::function<void()>& work) {
    Communicator::world()->together([&] {
      if (Communicator::world()->rank() == 0) work();
    });
  }

  const Experiment* experiment_;
  Checkpoint checkpoint_;
  std::optional<RunFolder> folder_;
  std::filesystem::path path_;
};

// Keeps in `figures` the profile of the latest epoch's training.
void keep_profile(Trainer& trainer, Description& figures) {
  set_profiling(true);
  trainer.network().clear_activity();
  trainer.on_batch([&](Trainer& t) { figures["profile"] = profile_of(t.network()); });
  trainer.on_epoch([](Trainer& t) { t.network().clear_activity(); });
}

// Shows the progress of each epoch, and then a line that sums it up.
void show_progress(Trainer& trainer, int64_t samples) {
  const auto bar = std::make_shared<std::optional<Progress>>();
  const auto label = [](const Trainer& t, int64_t epoch) {
    return concat("epoch ", epoch, "/", t.options.epochs());
  };
  trainer.on_batch([=](Trainer& t) {
    const Metrics metrics = t.running();
    if (!*bar) bar->emplace(label(t, t.epochs() + 1), "samples", samples, metrics.samples);
    (*bar)->update(metrics.samples, [&] { return summary_of(metrics.describe()); });
  });
  trainer.on_epoch([=](Trainer& t) {
    bar->reset();
    const Description &epoch = t.history().back(), &train = epoch["train"];
    const bool validated = epoch.contains("validation");
    say(concat(label(t, t.epochs()), ": ", summary_of(train),
               validated ? "; validation " + summary_of(epoch["validation"]) : "", "; ",
               fixed(train["samples"].get<double>() / train["seconds"].get<double>(), 0),
               " samples/s"));
    if (validated) check_firing(epoch["validation"]);
  });
}

Description training_figures(const Trainer& trainer) {
  const Metrics running = trainer.running();
  double samples = running.samples, seconds = running.seconds;
  for (const Description& epoch : trainer.history()) {
    samples += epoch["train"]["samples"].get<double>();
    seconds += epoch["train"]["seconds"].get<double>();
  }
  return {{"samples_per_s", seconds > 0 ? samples / seconds : 0},
          {"train_seconds", seconds},
          {"epochs", trainer.epochs()},
          {"batches", trainer.batches()},
          {"finished", trainer.epochs() >= trainer.options.epochs()}};
}

// The end of an error's message.
std::string way_back(const std::filesystem::path& last) {
  return std::filesystem::exists(last) ? ". " + last.string() + " is the last good checkpoint" : "";
}

}  // namespace

std::vector<Flag> TrainingCommand::flags() {
  return {
      {"CONFIG", &config_name_, "a YAML or JSON file, or the name of a shipped config"},
      {"--resume", &resume_, "continue from last.pt, if there is one"},
      {"--overwrite", &overwrite_, "replace the results of an earlier run"},
      {"--profile", &profile_,
       "show each layer's forward time, firing and operations in the last epoch"},
      {"--stop-after", &stop_after_, "save and stop after so many more batches"},
      {"--checkpoint-every", &checkpoint_every_, "save every so many batches, not only epochs"}};
}

Description TrainingCommand::train(const Experiment& experiment, Data& data, const Common& common,
                                   const std::function<void()>& prepare,
                                   const std::function<void(Description&)>& after_test) const {
  if (checkpoint_every_ == 0) throw Error("--checkpoint-every must be at least 1");
  Trainer& trainer = experiment.trainer();
  Loader &training = data.training(), &test = data.test();  // missing data shows before any work
  const RunFiles files(experiment, training, common.out, resume_, overwrite_);
  const auto last = files.path() / "last.pt", best_file = files.path() / "best.pt";
  catch_stop_signals();

  if (resume_ && std::filesystem::exists(last)) {
    experiment.resume(last, training);
    files.write_metrics();
    say(concat("resuming ", last.string(), " after ", trainer.batches(), " batches"));
  } else {
    if (resume_)
      say(concat("nothing is saved in ", files.path().string(), " yet; starting afresh"));
    if (prepare) prepare();
  }
  say(concat("training on ", training.samples(), " samples; results go to ",
             files.path().string()));

  Description figures;
  if (profile_) keep_profile(trainer, figures);
  const int64_t first = trainer.batches();
  show_progress(trainer, training.samples());
  trainer.on_batch([&](Trainer& t) {
    if (any_rank_stops() || t.batches() - first == stop_after_) return t.stop();
    if (checkpoint_every_ && t.batches() % *checkpoint_every_ == 0) files.save("last.pt");
  });
  trainer.on_epoch([&](Trainer& /*t*/) { files.end_epoch(); });
  try {
    const bool finished = stop_after_ != 0 && trainer.fit(training, data.validation());
    if (!finished || trainer.epochs() == 0) files.save("last.pt");
    if (!finished) {
      files.write_metrics();
      say(concat("saved after ", trainer.batches(), " batches; continue with --resume"));
    }
  } catch (const RunError& error) {
    if (!std::filesystem::exists(last)) throw;
    throw RunError(error.what(), way_back(last));
  } catch (const c10::OutOfMemoryError& error) {
    throw RunError(trainer.network().placement().device.str(), " ran out of memory after ",
                   trainer.batches(), " batches; free some and --resume, or start afresh with a ",
                   "lower data.batch_size or with train.truncate (", error.what_without_backtrace(),
                   ")", way_back(last));
  }

  figures.update(training_figures(trainer));
  figures["out"] = files.path().string();
  const Metrics metrics = experiment.evaluate(test, "test");
  if (any_rank_stops()) return figures;
  Description result = test_result(metrics);
  result.update(figures);
  if (after_test) after_test(result);
  files.report(data, metrics, result);
  if (const int64_t best = best_epoch(trainer.history()); std::filesystem::exists(best_file)) {
    const bool same = best == trainer.epochs() && trainer.running().samples == 0;
    if (!same) experiment.resume(best_file, training);
    result["best"] = {
        {"epoch", best},
        {"accuracy", same ? metrics.accuracy : experiment.evaluate(test, "test").accuracy}};
  }
  return any_rank_stops() ? figures : result;
}

void TrainingCommand::print(const Description& result, std::ostream& out) const {
  const std::filesystem::path folder = result["out"].get<std::string>();
  if (result.contains("accuracy_before")) {
    out << "test accuracy before: " << percent(result["accuracy_before"]) << '\n';
  }
  if (result.contains("accuracy")) {
    out << "test accuracy: " << percent(result["accuracy"]) << " of " << result["samples"]
        << " samples, with " << (folder / "last.pt").string() << '\n';
  }
  if (result.contains("best") && result["best"]["epoch"] != result["epochs"]) {
    out << "with best.pt, from epoch " << result["best"]["epoch"] << ": "
        << percent(result["best"]["accuracy"]) << '\n';
  }
  for (const Description& row : result.value("sweep", Description::array())) {
    out << "noise " << row["noise"] << ": " << percent(row["accuracy_before"]) << " before, "
        << percent(row["accuracy"]) << " after\n";
  }
  if (result.contains("profile")) print_profile(result["profile"], out);
  out << "trained for " << fixed(result["train_seconds"], 1) << " s, at "
      << fixed(result["samples_per_s"], 0) << " samples/s\n";
  if (result.contains("accuracy")) out << "pictures: " << (folder / "report.html").string() << '\n';
}

}  // namespace snn::app
