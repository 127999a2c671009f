#pragma once

#include "command.h"
#include "snn/io/loader.h"

namespace snn::app {

struct DataOptions : Options<DataOptions> {
  using List = std::vector<Description>;

  Optional<std::string> name{this, "name", unset, "folder under the data root"};
  Optional<std::string> path{this, "path", unset, "instead of name: folder, from the config's"};
  Optional<Description> format{this, "format", unset, "the data set's type and options"};
  Option<double> validation{this, "validation", 0.1, "share of the training data held out",
                            between(0, 0.9)};
  Optional<int64_t> train_samples{this, "train_samples", unset, "use only so many", at_least(1)};
  Optional<int64_t> test_samples{this, "test_samples", unset, "use only so many", at_least(1)};
  Option<int64_t> batch_size{this, "batch_size", 64, "samples in a batch", at_least(1)};
  Optional<int64_t> eval_batch_size{this, "eval_batch_size", unset,
                                    "in validation and test; else batch_size", at_least(1)};
  Optional<int64_t> steps{this, "steps", unset, "steps for which a still image is shown",
                          between(1, 1e9)};
  Option<List> transforms{this, "transforms", List(), "the pipeline of every split"};
  Optional<List> train_transforms{this, "train_transforms", unset, "replaces it in training"};
  Optional<List> validation_transforms{this, "validation_transforms", unset,
                                       "replaces it in validation"};
  Optional<List> test_transforms{this, "test_transforms", unset, "replaces it in the test"};
  Option<int64_t> cache_mb{this, "cache_mb", LoaderOptions().cache_mb(),
                           "memory for each split's prepared samples", between(0, 1e9)};
};

/// The `data` part of a config. Each split is opened when first asked for.
class Data {
 public:
  /// Checks the options and the pipelines.
  Data(Config config, const Common& common);

  Loader& training();
  /// Null if nothing is held out.
  Loader* validation();
  Loader& test();

  /// The test data with `RandomNoise` at another level.
  std::unique_ptr<Loader> noisy_test(double level);
  /// The samples in a file: as they are, and through the test pipeline.
  DatasetPtr samples_in(const std::filesystem::path& path) const;
  std::unique_ptr<Loader> file(const std::filesystem::path& path) const;

  /// The height and width of a test sample before any `Flatten`, with its channels.
  Shape picture_shape();

 private:
  DatasetPtr open(Split split) const;
  std::filesystem::path folder() const;
  const DataOptions::List& test_transforms() const;
  LoaderOptions loader_options(bool training) const;

  Config config_;
  std::string root_;
  DataOptions options_;
  Pipeline training_pipeline_, validation_pipeline_, test_pipeline_;
  DatasetPtr test_set_;
  std::unique_ptr<Loader> training_, validation_, test_;
};

}  // namespace snn::app
