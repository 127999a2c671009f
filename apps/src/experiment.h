#pragma once

#include "data.h"
#include "snn/io/checkpoint.h"
#include "snn/io/state_dict.h"
#include "snn/learning/trainer.h"

namespace snn::app {

struct FinetuneOptions : Options<FinetuneOptions> {
  Option<StateDictOptions> load{this, "load", StateDictOptions(),
                                "how a file of bare weights goes into the config's network"};
  Optional<std::string> cut{this, "cut", unset, "the last layer that is kept; else all are"};
  Option<std::vector<Description>> head{this, "head", std::vector<Description>(),
                                        "new layers, which become the member 'head'"};
  Optional<bool> freeze{this, "freeze", unset,
                        "whether the kept layers stay as they are; else if there is a head"};
  Option<int64_t> adapt_norms{this, "adapt_norms", 0,
                              "training samples on which the kept norms first re-estimate their "
                              "statistics, without labels",
                              at_least(0)};
};

/// The top level of a config for `train` and `finetune`.
struct ExperimentOptions : Options<ExperimentOptions> {
  Option<int64_t> seed{this, "seed", 0, "of the weights, the noise and the order", at_least(0)};
  Option<DataOptions> data{this, "data", DataOptions(), "the data set and its pipelines"};
  Optional<Description> network{this, "network", unset, "a module"};
  Option<std::vector<Description>> rules{this, "rules", std::vector<Description>(),
                                         "how it learns"};
  Optional<Description> loss{this, "loss", unset, "for rules that need one"};
  Optional<Description> optimizer{this, "optimizer", unset, "for rules that fill gradients"};
  Optional<Description> schedule{this, "schedule", unset, "of the optimiser's learning rate"};
  Option<TrainerOptions> train{this, "train", TrainerOptions(), "epochs, clipping and the readout"};
  Option<NirOptions> nir{this, "nir", NirOptions(), "how a NIR file is read"};
  Optional<FinetuneOptions> finetune{this, "finetune", unset, "for snn finetune"};
};

ExperimentOptions experiment_options(const Config& config);

/// The config's `network`, with weights from its seed.
std::shared_ptr<Module> build_network(const Config& config);

/// A network with the trainer that a config describes, and the names of its classes.
class Experiment {
 public:
  /// With the config's rules, optimiser and schedule, ready to train.
  Experiment(Config config, std::shared_ptr<Module> network, std::vector<std::string> classes);

  /// A saved model, ready to evaluate. `adjust` is given the config that it was trained with, if
  /// it has one. A file of bare weights is loaded into the network of the config that results.
  static Experiment open(const std::filesystem::path& file,
                         const std::function<Config(Config)>& adjust);

  const Config& config() const { return config_; }
  Trainer& trainer() const { return *trainer_; }
  const std::shared_ptr<Module>& network() const { return model_.network; }
  std::string class_name(int64_t label) const;

  /// All that resumes a run on `training`.
  Checkpoint checkpoint(Loader& training) const;
  /// Loads such a checkpoint, if it was made with the same config.
  void resume(const std::filesystem::path& file, Loader& training) const;

  /// Evaluates with a progress bar. A stop signal ends it early.
  Metrics evaluate(Loader& data, const std::string& label) const;

 private:
  Experiment(Config config, Model model, std::vector<std::string> classes);
  Description portable_config() const;

  Config config_;
  Model model_;
  std::vector<std::string> classes_;
  std::unique_ptr<Trainer> trainer_;
};

/// Whether any process has been asked to stop. All must ask together.
bool any_rank_stops();

/// The result of a test, under the keys that commands print.
Description test_result(const Metrics& metrics);

/// Warns of layers that are silent or always firing, once each.
void check_firing(const Description& metrics);

}  // namespace snn::app
