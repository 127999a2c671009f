#pragma once

#include "experiment/experiment_data.h"
#include "experiment/run.h"
#include "snn/io/checkpoint.h"

namespace snn {
namespace detail {

/// What an `Experiment` holds: a model with the trainer and the data that a config describes.
class ExperimentSetup {
 public:
  /// Ready to train `network`, with the config's rules, optimiser and schedule.
  /// It scales and encodes its inputs as a model did that has the `inherited` value of `fitted`.
  /// Its classes are the `known` ones, and then the data's others.
  ExperimentSetup(Config config, std::shared_ptr<Module> network, RunContext context,
                  const Description& inherited = nullptr, std::vector<std::string> known = {});
  /// A saved model, ready to evaluate; see `Experiment::open`.
  ExperimentSetup(const std::filesystem::path& file, const std::function<Config(Config)>& adjust,
                  RunContext context);
  ExperimentSetup(const ExperimentSetup&) = delete;
  ExperimentSetup& operator=(const ExperimentSetup&) = delete;

  const Config& config() const { return config_; }
  const RunContext& context() const { return context_; }
  Trainer& trainer() const { return *trainer_; }
  const std::shared_ptr<Module>& network() const { return model_.network; }
  const Model& model() const { return model_; }
  ExperimentData& data();
  std::string class_name(int64_t label) const;
  /// The file of a saved model; empty for one that is ready to train.
  const std::filesystem::path& file() const { return file_; }
  const Description& conventions() const { return conventions_; }

  /// The names of the model's classes; empty if its file has none.
  const std::vector<std::string>& classes() const { return classes_; }
  /// What training found from its data: `ExperimentData::fitted`, and the options of the `loss`.
  const Description& fitted() const { return fitted_; }
  Dataset::Task task() const;
  /// The config with an absolute data path, since a checkpoint may be opened from anywhere.
  Description portable_config() const;

  /// All the state of training.
  Checkpoint checkpoint();

  /// Evaluates, reporting progress as `task`. It ends early if the channel is stopping. Classes are
  /// matched by name if the model has them all. The `twin` of the network may run in its place.
  Metrics evaluate(Loader& samples, const std::string& task, RunChannel& channel,
                   const std::shared_ptr<Module>& twin = nullptr) const;

  /// The result of a test, under the keys that the command prints. It also calls `check_firing`.
  Description test_result(const Metrics& metrics) const;

  /// When fine-tuning: the model that it started from.
  std::unique_ptr<ExperimentSetup> original;
  /// The trainer calls these, if set. Unlike its own callbacks, they can be removed.
  std::function<void()> on_batch, on_epoch;

 private:
  void build_trainer(const std::vector<std::shared_ptr<Rule>>& rules);

  Config config_;
  RunContext context_;
  std::filesystem::path file_;
  Model model_;
  std::optional<ExperimentData> data_;
  std::vector<std::string> classes_;
  Description fitted_ = Description::object(), conventions_ = Description::object();
  std::unique_ptr<Trainer> trainer_;
};

}  // namespace detail

using detail::ExperimentSetup;

/// The config's `network`, with weights drawn from its seed.
std::shared_ptr<Module> build_network(const Config& config);

/// Of `Metrics::describe()`: the figures that say how well a model does, which depend on its task.
Description main_figures(const Description& metrics);

/// Warns of the layers in `Metrics::describe()` that are silent or always firing.
void check_firing(const Description& metrics);

}  // namespace snn
