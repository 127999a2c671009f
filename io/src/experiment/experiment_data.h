#pragma once

#include "experiment/data_listing.h"
#include "experiment/experiment_options.h"

namespace snn {

/// The `data` part of a config. Each split is opened when first asked for.
class ExperimentData {
 public:
  /// Checks the options and the transforms. `root` has a folder for each data set.
  ExperimentData(Config config, std::filesystem::path root);

  Loader& training();
  /// Null if nothing is held out.
  Loader* validation();
  Loader& test();
  /// The whole training and test splits, whatever part of them is used.
  DataListing listing();
  DataListing test_listing();

  /// The test data with `RandomNoise` at another level.
  std::unique_ptr<Loader> noisy_test(double level);
  /// The samples in a file: as they are, and through the test pipeline.
  DatasetPtr samples_in(const std::filesystem::path& path) const;
  std::unique_ptr<Loader> file(const std::filesystem::path& path) const;

  /// The shape `[C, H, W]` of one step of a test sample, before any `Flatten`.
  Shape picture_shape();

 private:
  DatasetPtr open(Split split) const;
  std::filesystem::path folder() const;
  const DataOptions::List& test_transforms() const;
  LoaderOptions loader_options(bool training) const;

  Config config_;
  std::filesystem::path root_;
  DataOptions options_;
  Pipeline training_pipeline_, validation_pipeline_, test_pipeline_;
  DatasetPtr whole_training_, whole_test_, test_set_;
  std::unique_ptr<Loader> training_, validation_, test_;
};

}  // namespace snn
