#pragma once

#include "experiment/data_listing.h"
#include "experiment/experiment_options.h"

namespace snn {

/// The `data` part of a config. Each split is opened when first asked for.
class ExperimentData {
 public:
  /// Checks the options and the transforms. `root` has a folder for each data set.
  /// What a model has `saved` of `fitted` is taken instead of being found again.
  ExperimentData(Config config, std::filesystem::path root, Description saved = nullptr);

  /// Before any split is opened: gives these classes the first labels, and the data's others the
  /// next.
  void put_first(std::vector<std::string> classes) { first_classes_ = std::move(classes); }

  /// What was found from the training data, and is needed to read other data alike: options of the
  /// `format`, the statistics to `standardize` by, and the `task`. Only those that there are.
  Description fitted();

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
  std::unique_ptr<Loader> file(const std::filesystem::path& path);
  /// At most `count` of the test samples, through the test pipeline.
  std::unique_ptr<Loader> some_tests(int64_t count);
  /// The test samples of some classes, labelled in their order; null if there are none.
  std::unique_ptr<Loader> tests_of(const std::vector<std::string>& classes);
  /// The training samples through the test pipeline, one at a time.
  std::unique_ptr<Loader> plain_training();
  /// A sample as people would picture it: through that pipeline, but not flattened or standardised.
  Sample picture_of(const Dataset& samples, int64_t index);

  /// The shape `[C, H, W]` of one step of a test sample, before any `Flatten`.
  Shape picture_shape();

 private:
  using Transforms = DataOptions::List;

  /// Calls `work`, whose errors are then said to be about that option.
  template <class Work>
  auto read_option(const AnyOption& option, const Work& work) const {
    return config_.read("data", [&](const Description& /*tree*/) {
      try {
        return work();
      } catch (const Error& error) {
        throw OptionError({option.name()}, error.what());
      }
    });
  }
  DatasetPtr open(Split split) const;
  std::filesystem::path folder() const;
  Description format() const;
  void split_training();
  /// The training and the test data of the config's fold.
  std::pair<DatasetPtr, DatasetPtr> fold();
  /// The samples of the classes that are kept, or else of `only` those, with the model's labels.
  DatasetPtr by_class(const DatasetPtr& samples,
                      const std::optional<DataOptions::Names>& only = {});
  /// These are fitted. `own` replaces the shared ones, if it is set.
  Transforms transforms(const std::optional<Transforms>& own);
  Transforms test_transforms() { return transforms(options_.test_transforms()); }
  const Description& statistics();
  LoaderOptions loader_options(bool training) const;

  Config config_;
  std::filesystem::path root_;
  DataOptions options_;
  Description saved_, statistics_;
  std::vector<std::string> first_classes_;
  DatasetPtr whole_training_, training_set_, validation_set_, whole_test_, test_set_;
  std::unique_ptr<Loader> training_, validation_, test_;
};

}  // namespace snn
