#include "experiment/training_run.h"

#include <c10/util/ScopeExit.h>

#include "experiment/finetune.h"
#include "experiment/relayed_batches.h"
#include "experiment/training_checks.h"
#include "experiment/training_identity.h"
#include "experiment/training_report.h"
#include "files/text.h"
#include "snn/io/inspect.h"
#include "tensors/assignment.h"

namespace snn {
namespace {

std::string summary_of(const Description& metrics) {
  std::vector<std::string> parts;
  if (metrics.contains("loss")) parts.push_back("loss " + fixed_point(metrics["loss"], 4));
  if (metrics.contains("accuracy")) parts.push_back("accuracy " + percentage(metrics["accuracy"]));
  if (metrics.contains("label_accuracy")) {
    parts.push_back("labels " + percentage(metrics["label_accuracy"]));
  } else if (metrics.contains("r2")) {
    parts.push_back("r2 " + fixed_point(metrics["r2"], 4));
  }
  return some_of(parts);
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
          {"finished", trainer.finished()}};
}

// Each file is replaced atomically, in an order that survives a kill at any point: whatever is
// newer than last.pt is written again, identically, when the resumed run gets there.
class TrainingRun {
 public:
  TrainingRun(ExperimentSetup& setup, const TrainingRunOptions& options)
      : setup_(setup),
        options_(options),
        trainer_(setup.trainer()),
        training_(setup.data().training()),
        test_(setup.data().test()),  // missing data shows before the folder is touched
        run_(setup.config().source().stem(), options, setup.context()),
        identity_(setup, run_.path()),
        checkpoint_(identity_.recorded_in(setup.checkpoint())) {}

  Description execute() {
    start();
    fit();
    figures_.update(training_figures(trainer_));
    figures_["out"] = run_.path().string();
    const Description result = test();
    // The report and the test of best.pt have changed the network.
    setup_.checkpoint().load(run_.last_checkpoint());
    return run_.stopping() ? figures_ : result;
  }

 private:
  std::string position() const { return concat(trainer_.batches(), " batches"); }
  std::string epoch_name(int64_t epoch) const {
    return concat("epoch ", epoch, "/", trainer_.options.epochs());
  }

  void start() {
    identity_.expect_same_on_all_ranks(run_);
    const bool resumed = run_.resume([&](const std::filesystem::path& file) {
      run_.ranks().together([&] {
        const Value contents = read_value(file);
        identity_.expect_same_as(contents, file);
        setup_.checkpoint().restore(contents, file);
      });
      saved_batches_ = trainer_.batches();
      return position();
    });
    check_before_training(setup_, options_, run_);
    if (!resumed && setup_.original && trainer_.batches() == 0) prepare_finetuning(setup_, run_);
    run_.start();
    if (resumed) write_metrics();
    run_.write([&](RunFolder& folder) { identity_.stage_listing(folder); });
    run_.say(concat("training on ", training_.samples(), " samples; results go to ",
                    run_.path().string()));
  }

  void fit() {
    if (options_.profile()) trainer_.network().clear_activity();
    setup_.on_batch = [this, first = trainer_.batches()] { end_batch(trainer_.batches() - first); };
    setup_.on_epoch = [this] { end_epoch(); };
    const auto detach =
        c10::make_scope_exit([this] { setup_.on_batch = setup_.on_epoch = nullptr; });
    try {
      const bool finished = options_.stop_after() != 0 && fit_until_stopped();
      if (saved_batches_ != trainer_.batches()) save();
      if (finished && trainer_.epochs() < trainer_.options.epochs()) {
        run_.say(concat("stopped early, after ", *trainer_.options.patience(),
                        " epochs without a better result"));
      }
      if (!finished) {
        write_metrics();
        run_.say_saved(position());
      }
    } catch (const RunError& error) {
      if (recovery_hint().empty()) throw;
      throw RunError(error.what(), recovery_hint());
    } catch (const c10::OutOfMemoryError& error) {
      throw RunError(trainer_.network().placement().device.str(), " ran out of memory after ",
                     position(), "; free some and --resume, or start afresh with a lower ",
                     "data.batch_size or with train.truncate (", error.what_without_backtrace(),
                     ")", recovery_hint());
    }
  }

  // A stop does not wait for the validation. The training data goes back to the end of the epoch's
  // last batch, so that the resumed run validates instead.
  bool fit_until_stopped() {
    struct Stopped : std::exception {};
    Loader* validation = setup_.data().validation();
    if (validation == nullptr) return trainer_.fit(training_);
    RelayedBatches watched(*validation, [&](const Batch& /*batch*/) {
      if (run_.stopping()) throw Stopped();
    });
    after_last_batch_ = entry_values(training_.declared_state());
    try {
      return trainer_.fit(training_, &watched);
    } catch (const Stopped&) {
      Assignment(training_.declared_state(), after_last_batch_).apply();
      return false;
    }
  }

  std::string recovery_hint() const {
    if (!run_.has_saved()) return "";
    return ". " + run_.last_checkpoint().string() + " is the last good checkpoint";
  }

  // `Trainer::running` knows this too, but builds a confusion matrix.
  int64_t samples_in_epoch() const {
    const Description& history = trainer_.history();
    const int64_t before = history.empty() ? 0 : history.back()["batches"].get<int64_t>();
    return std::min((trainer_.batches() - before) * training_.options.batch_size(),
                    training_.samples());
  }

  // `trained` counts the batches since this run started or resumed.
  void end_batch(int64_t trained) {
    if (options_.profile()) figures_["profile"] = profile_of(trainer_.network());
    const int64_t samples = samples_in_epoch();
    if (samples == training_.samples())
      after_last_batch_ = entry_values(training_.declared_state());
    run_.progress({epoch_name(trainer_.epochs() + 1), "samples", samples, training_.samples(),
                   [&] { return summary_of(trainer_.running().describe()); }});
    if (run_.stopping() || trained == options_.stop_after()) return trainer_.stop();
    const auto every = options_.checkpoint_every();
    if (every && trainer_.batches() % *every == 0) save();
  }

  void end_epoch() {
    if (options_.profile()) trainer_.network().clear_activity();
    const Description &epoch = trainer_.history().back(), &train = epoch["train"];
    const bool validated = epoch.contains("validation");
    run_.say(concat(epoch_name(trainer_.epochs()), ": ", summary_of(train),
                    validated ? "; validation " + summary_of(epoch["validation"]) : "", "; ",
                    fixed_point(train["samples"].get<double>() / train["seconds"].get<double>(), 0),
                    " samples/s"));
    if (validated) check_firing(epoch["validation"]);
    save(trainer_.best_epoch() == trainer_.epochs());
    write_metrics();
  }

  void save(bool as_best = false) {
    run_.write([&](RunFolder& folder) {
      if (const auto weight = non_finite_weight(trainer_.network())) {
        throw RunError("'", *weight, "' became NaN or infinite by batch ", trainer_.batches(),
                       "; lower the learning rate");
      }
      if (!as_best) return;
      checkpoint_.save(run_.has_saved() ? folder.to_write("best.pt")
                                        : folder.stage(folder / "best.pt"));
    });
    run_.save(checkpoint_);
    saved_batches_ = trainer_.batches();
  }

  void write_metrics() {
    run_.write([&](const RunFolder& folder) { log_epochs(trainer_.history(), folder); });
  }

  // Tests last.pt, writes the report, and tests best.pt. The result is void if the run is stopping.
  Description test() {
    const Metrics metrics = setup_.evaluate(test_, "test", run_);
    if (run_.stopping()) return {};
    Description result = setup_.test_result(metrics);
    result.update(figures_);
    if (setup_.original)
      result.update(compare_with_original(setup_, metrics, options_.sweep_noise(), run_));
    run_.write([&](const RunFolder& folder) { write_report(setup_, metrics, result, folder); });
    if (const auto file = run_.path() / "best.pt"; std::filesystem::exists(file)) {
      const int64_t best = trainer_.best_epoch();
      const bool same = best == trainer_.epochs() && samples_in_epoch() == 0;
      if (!same) setup_.checkpoint().load(file);
      result["best"] = {{"epoch", best}};
      const Metrics own = same ? metrics : setup_.evaluate(test_, "test", run_);
      result["best"].update(main_figures(own.describe()));
    }
    return result;
  }

  ExperimentSetup& setup_;
  const TrainingRunOptions& options_;
  Trainer& trainer_;
  Loader &training_, &test_;
  Run run_;
  TrainingIdentity identity_;
  Checkpoint checkpoint_;
  std::optional<int64_t> saved_batches_;
  Value::Dict after_last_batch_;  // the position of the training data
  Description figures_;           // of training alone
};

}  // namespace

Description run_training(ExperimentSetup& setup, const TrainingRunOptions& options) {
  options.validate();
  if (!setup.file().empty()) {
    throw Error(setup.file().string(), " was opened for testing. To train it further, use ",
                "Experiment::finetune, or build an Experiment from its config and resume the run");
  }
  if (!setup.original && !options.sweep_noise().empty()) {
    throw OptionError({"sweep_noise"}, "compares two models, so it needs Experiment::finetune");
  }
  if (setup.task().numbers && !options.sweep_noise().empty()) {
    throw OptionError({"sweep_noise"},
                      "compares accuracies, and these targets are numbers; remove it");
  }
  return TrainingRun(setup, options).execute();
}

}  // namespace snn
