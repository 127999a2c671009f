#include "experiment/experiment_data.h"

#include "data/sample_source.h"
#include "data/selection.h"
#include "data/transforms.h"

namespace snn {
namespace {

// Download instructions for a published data set; null for any other.
const char* where_to_get(std::string_view name) {
  constexpr std::array<std::pair<std::string_view, const char*>, 6> kSources = {
      {{"fashion_mnist",
        "install Debian's dataset-fashion-mnist, or put the four .gz files of "
        "https://github.com/zalandoresearch/fashion-mnist there"},
       {"mnist",
        "put train-images-idx3-ubyte.gz, train-labels-idx1-ubyte.gz and their t10k- twins from "
        "https://ossci-datasets.s3.amazonaws.com/mnist/ there"},
       {"nmnist",
        "unpack Train.zip and Test.zip from https://www.garrickorchard.com/datasets/n-mnist there"},
       {"dvs_gesture",
        "unpack DvsGesture.tar.gz from "
        "https://ibm.ent.box.com/s/3hiq58ww1pbbjrinh367ykfdf60xsfm8/folder/50167556794 there"},
       {"rgb_gesture", "put the train.pkl and val.pkl of https://github.com/LynxiTech/BIDL there"},
       {"shd",
        "unpack shd_train.h5.gz and shd_test.h5.gz from https://zenkelab.org/datasets there"}}};
  for (const auto& source : kSources) {
    if (source.first == name) return source.second;
  }
  return nullptr;
}

}  // namespace

ExperimentData::ExperimentData(Config config, std::filesystem::path root, Description saved)
    : config_(std::move(config)),
      root_(std::move(root)),
      saved_(saved.is_object() ? std::move(saved) : Description::object()) {
  config_.read("data", [&](const Description& tree) {
    if (!tree.is_null()) options_ = DataOptions::from(tree);
    if (options_.fold() >= options_.folds().value_or(1)) {
      throw OptionError({"fold"}, options_.folds() ? concat("must be below ", *options_.folds())
                                                   : "needs the number of 'folds'");
    }
    for (const auto* option : {&options_.transforms, &options_.augment}) {
      within(option->name(), [&] { make_pipeline((*option)()); });
    }
    for (const auto* option :
         {&options_.train_transforms, &options_.validation_transforms, &options_.test_transforms}) {
      within(option->name(), [&] { make_pipeline((*option)().value_or(Transforms())); });
    }
  });
}

Description ExperimentData::format() const {
  Description given = options_.format().value_or(Description());
  const Description found = saved_.value("format", Description::object());
  if (!given.is_object() ||
      given.value("type", Description()) != found.value("type", Description()))
    return given;
  for (const auto& option : found.items()) {
    if (given.value(option.key(), Description()).is_null()) given[option.key()] = option.value();
  }
  return given;
}

// The mean and std of each Standardize that has none, as the training data passes the test
// pipeline.
const Description& ExperimentData::statistics() {
  if (!statistics_.is_null()) return statistics_;
  const Transforms given = options_.test_transforms().value_or(options_.transforms());
  const auto count = static_cast<size_t>(std::ranges::count_if(given, needs_fitting));
  Description all =
      count == 0 ? Description::array() : saved_.value("standardize", Description::array());
  if (all.size() != count) {
    split_training();
    const Transforms fitted = fit_transforms(given, *training_set_);
    all.clear();
    for (size_t k = 0; k < given.size(); ++k) {
      if (needs_fitting(given[k]))
        all.push_back({{"mean", fitted[k]["mean"]}, {"std", fitted[k]["std"]}});
    }
  }
  return statistics_ = std::move(all);
}

ExperimentData::Transforms ExperimentData::transforms(const std::optional<Transforms>& own) {
  Transforms all = own.value_or(options_.transforms());
  for (size_t next = 0; Description & step : all) {
    if (needs_fitting(step) && next < statistics().size()) step.update(statistics()[next++]);
  }
  return all;
}

Description ExperimentData::fitted() {
  split_training();
  Description all = Description::object();
  if (const auto* own = dynamic_cast<const SourceSplit*>(whole_training_.get())) {
    all["format"] = own->source()->fitted;
    all["format"]["type"] = format()["type"];
  }
  if (!statistics().empty()) all["standardize"] = statistics();
  if (const Dataset::Task& task = whole_training_->task(); task.numbers || task.per_step) {
    all["task"] = {
        {"numbers", task.numbers}, {"per_step", task.per_step}, {"outputs", task.outputs}};
  }
  return all;
}

std::filesystem::path ExperimentData::folder() const {
  namespace fs = std::filesystem;
  if (options_.path()) return config_.resolve(*options_.path(), {"data", "path"});
  if (!options_.name()) throw OptionError({}, "needs the 'name' or the 'path' of a data set");
  const std::string& name = *options_.name();
  fs::path place = root_ / name;
  std::error_code none;
  if (fs::exists(place) && !fs::is_empty(place, none)) return place;
  constexpr const char* kDebians = "/usr/share/datasets/fashion-mnist";
  if (name == "fashion_mnist" && fs::exists(kDebians)) return kDebians;
  const std::string missing = concat("the data set '", name, "' is not in ", place.string(), "; ");
  if (place.parent_path().filename() == name && fs::exists(root_)) {
    throw FileError(missing, "--data and SNN_DATA name the folder above a data set's own");
  }
  const char* cure = where_to_get(name);
  throw FileError(missing, cure ? cure : "put the data there",
                  ", or name another root with --data or SNN_DATA");
}

DatasetPtr ExperimentData::open(Split split) const {
  return config_.read("data", [&](const Description& /*tree*/) {
    const auto place = folder();
    try {
      const auto* other = dynamic_cast<const SourceSplit*>(
          (split == Split::test ? whole_training_ : whole_test_).get());
      DatasetPtr dataset =
          other ? std::make_shared<SourceSplit>(other->source(), split)
                : within("format", [&] { return dataset_types().create(format(), place, split); });
      if (dataset->size() == 0) throw FileError(place.string(), ": a split has no samples");
      return dataset;
    } catch (const FileError& error) {
      const char* cure = options_.path() ? nullptr : where_to_get(*options_.name());
      if (cure == nullptr) throw;
      throw FileError(error.what(), "\n  If ", place.string(), " is incomplete, ", cure, ".");
    }
  });
}

LoaderOptions ExperimentData::loader_options(bool training) const {
  int64_t seed = 0;
  config_.read("seed", [&](const Description& tree) {
    if (!tree.is_null()) decode(tree, seed);
  });
  return LoaderOptions()
      .batch_size(training ? options_.batch_size()
                           : options_.eval_batch_size().value_or(options_.batch_size()))
      .steps(options_.steps())
      .shuffle(training)
      .seed(training ? seed : ~seed)
      .cache_mb(options_.cache_mb());
}

std::pair<DatasetPtr, DatasetPtr> ExperimentData::fold() {
  if (!whole_training_) whole_training_ = open(Split::train);
  if (!whole_test_) whole_test_ = open(Split::test);
  return read_option(options_.folds, [&] {
    const std::string type = format().value("type", "");
    if (type.ends_with("Gesture") || type == "SHD")
      throw Error("would put recordings of one person on both sides; use the data set's own split");
    return cross_validation(whole_training_, whole_test_, options_.fold(), *options_.folds());
  });
}

DatasetPtr ExperimentData::by_class(const DatasetPtr& samples,
                                    const std::optional<DataOptions::Names>& only) {
  if (!options_.keep_classes() && !only && first_classes_.empty()) return samples;
  const DataOptions::Names kept = options_.keep_classes().value_or(samples->classes());
  DataOptions::Names classes = first_classes_;
  for (const std::string& name : kept) {
    if (!std::ranges::count(first_classes_, name)) classes.push_back(name);
  }
  const DatasetPtr chosen = of_classes(samples, kept, classes);
  if (!only) return chosen;
  read_option(options_.train_classes, [&] { expect_classes(*chosen, *only); });
  return of_classes(chosen, *only, classes);
}

// The classes are chosen after the validation samples, so that those are the same for any choice.
void ExperimentData::split_training() {
  if (training_set_) return;
  if (!whole_training_) whole_training_ = open(Split::train);
  const DatasetPtr all = options_.folds() ? fold().first : whole_training_;
  if (const auto& names = options_.keep_classes())
    read_option(options_.keep_classes, [&] { expect_classes(*all, *names); });
  if (!has_sample_classes(*all) && (options_.train_classes() || !first_classes_.empty()))
    throw Error("train_classes and new_classes need data with one class for each sample");
  DatasetPtr kept, held;
  std::tie(kept, held) = hold_out(all, options_.validation());
  if (kept->size() == 0) throw Error("no training samples are left; lower data.validation");
  kept = by_class(kept, options_.train_classes());
  if (kept->size() == 0) throw Error("the chosen classes have no training samples; choose others");
  if (const auto& count = options_.per_class()) {
    const Random random{static_cast<uint64_t>(loader_options(true).seed())};
    kept = read_option(options_.per_class, [&] { return few_of_each_class(kept, *count, random); });
  }
  training_set_ = fixed_subset(kept, options_.train_samples().value_or(kept->size()));
  validation_set_ = by_class(held);
}

Loader& ExperimentData::training() {
  if (training_) return *training_;
  split_training();
  if (validation_set_->size() > 0) {
    validation_ = std::make_unique<Loader>(
        validation_set_, make_pipeline(transforms(options_.validation_transforms())),
        loader_options(false));
  }
  Transforms all = transforms(options_.train_transforms());
  all.insert(all.end(), options_.augment().begin(), options_.augment().end());
  // Batch norm cannot train on a last batch of one.
  const bool lone = training_set_->size() > 1 && training_set_->size() % options_.batch_size() == 1;
  training_ = std::make_unique<Loader>(training_set_, make_pipeline(all),
                                       loader_options(true).drop_last(lone));
  return *training_;
}

Loader* ExperimentData::validation() {
  training();
  return validation_.get();
}

Loader& ExperimentData::test() {
  if (test_) return *test_;
  if (!whole_test_) whole_test_ = open(Split::test);
  const DatasetPtr all = options_.folds() ? fold().second : whole_test_;
  if (options_.keep_classes() && !has_sample_classes(*all))
    throw Error("keep_classes needs data with one class for each sample");
  const DatasetPtr kept = by_class(all);
  if (kept->size() == 0) throw Error("the test data has none of data.keep_classes; choose others");
  test_set_ = fixed_subset(kept, options_.test_samples().value_or(kept->size()));
  test_ =
      std::make_unique<Loader>(test_set_, make_pipeline(test_transforms()), loader_options(false));
  return *test_;
}

DataListing ExperimentData::listing() {
  training();
  DataListing both = test_listing();
  both.add("train", *whole_training_, folder());
  return both;
}

DataListing ExperimentData::test_listing() {
  test();
  DataListing listing;
  listing.add("test", *whole_test_, folder());
  return listing;
}

std::unique_ptr<Loader> ExperimentData::noisy_test(double level) {
  auto transforms = test_transforms();
  const auto first = [&](std::initializer_list<std::string> types) {
    return std::ranges::find_if(transforms, [&](const Description& transform) {
      return std::ranges::count(types, transform.value("type", "")) > 0;
    });
  };
  auto noise = first({"RandomNoise"});
  if (noise == transforms.end()) {
    noise = transforms.insert(first({"Flatten"}), Description::object({{"type", "RandomNoise"}}));
  }
  (*noise)["level"] = level;
  test();
  return std::make_unique<Loader>(test_set_, make_pipeline(transforms), loader_options(false));
}

DatasetPtr ExperimentData::samples_in(const std::filesystem::path& path) const {
  return config_.read("data", [&](const Description& /*tree*/) {
    return within("format", [&] { return read_samples_as(format(), path); });
  });
}

std::unique_ptr<Loader> ExperimentData::file(const std::filesystem::path& path) {
  return std::make_unique<Loader>(samples_in(path), make_pipeline(test_transforms()),
                                  loader_options(false));
}

std::unique_ptr<Loader> ExperimentData::some_tests(int64_t count) {
  test();
  return std::make_unique<Loader>(fixed_subset(test_set_, count), make_pipeline(test_transforms()),
                                  loader_options(false).cache_mb(0));
}

std::unique_ptr<Loader> ExperimentData::tests_of(const std::vector<std::string>& classes) {
  test();
  const DatasetPtr some = of_classes(test_set_, classes, classes);
  if (some->size() == 0) return nullptr;
  return std::make_unique<Loader>(some, make_pipeline(test_transforms()), loader_options(false));
}

std::unique_ptr<Loader> ExperimentData::plain_training() {
  split_training();
  return std::make_unique<Loader>(training_set_, make_pipeline(test_transforms()),
                                  loader_options(false).batch_size(1).cache_mb(0));
}

Sample ExperimentData::picture_of(const Dataset& samples, int64_t index) {
  Transforms all = test_transforms();
  const auto is = [](const char* type) {
    return [=](const Description& step) { return step.value("type", "") == type; };
  };
  all.erase(std::ranges::find_if(all, is("Flatten")), all.end());
  const Pipeline pipeline = make_pipeline(all);
  PipelineRun run{pipeline, samples, index, 0, loader_options(false).seed()};
  const size_t scaled = std::min(std::ranges::find_if(all, is("Standardize")),
                                 std::ranges::find_if(all, is("Normalize"))) -
                        all.begin();
  // Features need a common scale, but an image is better without.
  Sample sample = run.apply(samples.get(index), 0, scaled);
  const bool is_image =
      !sample.recording && !sample.timed && sample.values.dim() == 3 && scaled + 1 >= all.size();
  return is_image ? sample : run.apply(sample, scaled, all.size());
}

Shape ExperimentData::picture_shape() {
  const Sample sample = picture_of(test().dataset(), 0);
  if (sample.recording) throw Error("the samples are events; add Frames to the transforms");
  return sample.values.sizes().slice(sample.timed ? 1 : 0);
}

}  // namespace snn
