#pragma once

#include "snn/io/config.h"
#include "snn/io/loader.h"
#include "snn/io/nir.h"
#include "snn/io/state_dict.h"
#include "snn/learning/trainer.h"

// The keys of a config for training and fine-tuning.
namespace snn {

struct DataOptions : Options<DataOptions> {
  using List = std::vector<Description>;
  using Names = std::vector<std::string>;

  Optional<std::string> name{this, "name", unset, "the data set's folder under the data root"};
  Optional<std::string> path{
      this, "path", unset, "the data set's folder or file, relative to the config; replaces name"};
  Optional<Description> format{this, "format", unset, "the data set's type and options"};
  Option<double> validation{this, "validation", 0.1,
                            "fraction of the training data held out for validation",
                            between(0, 0.9)};
  Optional<int64_t> train_samples{this, "train_samples", unset,
                                  "use at most this many training samples", at_least(1)};
  Optional<int64_t> test_samples{this, "test_samples", unset, "use at most this many test samples",
                                 at_least(1)};
  Optional<Names> keep_classes{this, "keep_classes", unset,
                               "use only these classes, by name, and number them in this order"};
  Optional<Names> train_classes{this, "train_classes", unset,
                                "train on only these classes; validation and test have all"};
  Optional<int64_t> per_class{this, "per_class", unset,
                              "train on at most this many samples of each class, drawn by the seed",
                              at_least(1)};
  Optional<int64_t> folds{this, "folds", unset,
                          "cross-validate: deal the training and test data into so many folds",
                          at_least(2)};
  Option<int64_t> fold{this, "fold", 0, "which of those is the test data, from 0", at_least(0)};
  Option<int64_t> batch_size{this, "batch_size", 64, "samples in a batch", at_least(1)};
  Optional<int64_t> eval_batch_size{this, "eval_batch_size", unset,
                                    "batch size for validation and test; default: batch_size",
                                    at_least(1)};
  Optional<int64_t> steps{this, "steps", unset,
                          "time steps for which a still image or a vector is shown",
                          between(1, 1e9)};
  Option<List> transforms{this, "transforms", List(), "transforms applied to every split"};
  Option<List> augment{this, "augment", List(),
                       "transforms applied after those, in training alone"};
  Optional<List> train_transforms{this, "train_transforms", unset,
                                  "replaces transforms for the training split"};
  Optional<List> validation_transforms{this, "validation_transforms", unset,
                                       "replaces transforms for the validation split"};
  Optional<List> test_transforms{this, "test_transforms", unset,
                                 "replaces transforms for the test split"};
  Option<int64_t> cache_mb{this, "cache_mb", LoaderOptions().cache_mb(),
                           "size of each split's cache of transformed samples, MB",
                           between(0, 1e9)};
};

struct FinetuneOptions : Options<FinetuneOptions> {
  Option<StateDictOptions> load{this, "load", StateDictOptions(),
                                "how a file of bare weights is loaded into the config's network"};
  Optional<std::string> cut{this, "cut", unset,
                            "name of the last layer to keep; default: keep all"};
  Option<std::vector<Description>> head{this, "head", std::vector<Description>(),
                                        "new layers to append, as a member named 'head'"};
  Optional<bool> freeze{this, "freeze", unset,
                        "freeze the kept layers; default: true if there is a head"};
  Option<int64_t> adapt_norms{this, "adapt_norms", 0,
                              "number of training samples, without labels, on which the kept batch "
                              "norms first re-estimate their statistics",
                              at_least(0)};
  Option<bool> new_classes{this, "new_classes", false,
                           "keep the model's classes, and add those of the data that it lacks"};
};

struct ParameterGroupOptions : Options<ParameterGroupOptions> {
  Option<std::vector<std::string>> parameters{
      this, "parameters", required,
      "modules or parameters by their dotted names, in which * is any text"};
  Option<double> lr{this, "lr", required,
                    "their learning rate, which follows the schedule as the optimizer's does",
                    at_least(0)};
};

struct ExperimentOptions : Options<ExperimentOptions> {
  Option<int64_t> seed{this, "seed", 0, "seed of the initial weights, the noise and the shuffling",
                       at_least(0)};
  Option<bool> exact{
      this, "exact", false,
      "make the whole network exact; on a GPU, a resumed run then has the same bits"};
  Option<DataOptions> data{this, "data", DataOptions(), "the data set and its transforms"};
  Optional<Description> network{this, "network", unset, "the module to train"};
  Option<std::vector<Description>> rules{this, "rules", std::vector<Description>(),
                                         "the learning rules"};
  Optional<Description> loss{this, "loss", unset, "the loss, for rules that need one"};
  Option<std::vector<Description>> extra_losses{
      this, "extra_losses", std::vector<Description>(),
      "further losses in training, each with the output that it reads, in which * is any text, and "
      "a weight"};
  Optional<Description> optimizer{this, "optimizer", unset,
                                  "the optimiser, for rules that compute gradients"};
  Option<std::vector<Description>> parameter_groups{this, "parameter_groups",
                                                    std::vector<Description>(),
                                                    "parameters with a learning rate of their own"};
  Option<std::vector<std::string>> freeze{this, "freeze", std::vector<std::string>(),
                                          "modules that do not learn, by their dotted names"};
  Optional<Description> schedule{this, "schedule", unset, "the learning rate schedule"};
  Option<TrainerOptions> train{this, "train", TrainerOptions(), "epochs, clipping and the readout"};
  Option<NirOptions> nir{this, "nir", NirOptions(), "how a NIR file is read"};
  Optional<FinetuneOptions> finetune{this, "finetune", unset,
                                     "where snn finetune cuts a model, and the new head"};
};

inline ExperimentOptions experiment_options(const Config& config) {
  return config.read(ExperimentOptions::from);
}

}  // namespace snn
