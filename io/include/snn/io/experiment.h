// Opt-in: snn/snn.h leaves this header out, since programs may have names like these of their own.
#pragma once

#include "snn/io/config.h"
#include "snn/io/loader.h"
#include "snn/io/run.h"
#include "snn/learning/trainer.h"

namespace snn {

namespace detail {
class ExperimentSetup;
}
struct ExportOptions;

struct TrainingRunOptions : RunOptions<TrainingRunOptions> {
  Option<std::optional<int64_t>> stop_after{this, "stop_after", unset,
                                            "save and stop after N more batches", at_least(0)};
  Option<std::vector<double>> sweep_noise{
      this, "sweep_noise", std::vector<double>(),
      "when fine-tuning: also test the old and the new model at these levels of RandomNoise",
      between(0, 100)};
};

/// A model with the data and the trainer that a config describes. It does the work of
/// `snn train`, `finetune`, `eval` and `predict`, and returns what they print with `--json`.
///
///     Experiment experiment(Config("mnist.yaml"));
///     double accuracy = experiment.train(TrainingRunOptions().out("runs/mnist"))["accuracy"];
class Experiment {
 public:
  /// Seeds LibTorch's generator with the config's `seed`, and builds the config's `network`.
  explicit Experiment(const Config& config, RunContext context = {});
  /// Trains a network that you have built, in place of the config's.
  Experiment(std::shared_ptr<Module> network, const Config& config, RunContext context = {});
  /// Trains a copy of the saved model `from`, cut and extended as the config's `finetune` says.
  static Experiment finetune(const Config& config, const std::filesystem::path& from,
                             RunContext context = {});
  /// Opens a saved model in eval mode, for `test` and `predict`. `adjust` may change or replace the
  /// config that it was trained with, which is empty if the file has none. A file of bare weights
  /// is loaded into the `network` of the resulting config.
  static Experiment open(const std::filesystem::path& file, RunContext context = {},
                         const std::function<Config(Config)>& adjust = nullptr);

  Experiment(Experiment&&) noexcept;
  Experiment& operator=(Experiment&&) noexcept;
  ~Experiment();

  /// Trains, tests, and writes checkpoints, metrics and a report into a run folder. Afterwards the
  /// network is in the state of `last.pt`. If `should_stop` ends the run, the result has no test.
  Description train(const TrainingRunOptions& options = {});
  /// Evaluates on the test set, and adds the `cost` of a sample. If `should_stop` ends that early,
  /// it throws a `RunError`.
  Description test();
  /// Predicts for the samples in a file. Returns a list with the `file`, `index` and `origin` of
  /// each, and its `label`, `class` and `scores`; or the `labels` and `classes` of its steps; or
  /// the `values` of the `outputs`. Where no class scores above another, `tie` is true and the
  /// label means nothing.
  Description predict(const std::filesystem::path& file);
  /// `export_c` of snn/io/export.h, with what the config and the data say of its options. If the
  /// test data is there, the result also has the figures `before` and `after` the export.
  Description export_c(const std::filesystem::path& folder, const ExportOptions& options);

  const Config& config() const;
  /// How another tool's file was understood: `nir_conventions`, or for a `state_dict`, what each
  /// neuron was taken for. Empty for any other model.
  const Description& conventions() const;
  const std::shared_ptr<Module>& network() const;
  /// For its history, and for callbacks of your own.
  Trainer& trainer() const;

 private:
  explicit Experiment(std::unique_ptr<detail::ExperimentSetup> setup);

  std::unique_ptr<detail::ExperimentSetup> setup_;
};

/// Of the versions of one config, that with which the run was begun that `options` resume. If there
/// is no such run, or no such version, it is the first.
Config version_to_resume(const std::vector<Config>& versions, const TrainingRunOptions& options);

/// The training or test batches that a config's `data` describes, for a training loop of your own.
/// The training batches leave out the validation samples. `root` has a folder for each data set.
std::shared_ptr<Loader> open_loader(const Config& config, Split split,
                                    const std::filesystem::path& root = "data");

}  // namespace snn
