#include "experiment/experiment_data.h"

#include "data/datasets.h"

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

ExperimentData::ExperimentData(Config config, std::filesystem::path root)
    : config_(std::move(config)), root_(std::move(root)) {
  config_.read("data", [&](const Description& tree) {
    if (!tree.is_null()) options_ = DataOptions::from(tree);
    const Pipeline shared =
        within("transforms", [&] { return make_pipeline(options_.transforms()); });
    const auto own = [&](const auto& option) {
      return within(option.name(), [&] { return option() ? make_pipeline(*option()) : shared; });
    };
    training_pipeline_ = own(options_.train_transforms);
    validation_pipeline_ = own(options_.validation_transforms);
    test_pipeline_ = own(options_.test_transforms);
  });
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
      DatasetPtr dataset = within("format", [&] {
        return dataset_types().create(options_.format().value_or(Description()), place, split);
      });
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

Loader& ExperimentData::training() {
  if (training_) return *training_;
  whole_training_ = open(Split::train);
  auto [kept, held] = hold_out(whole_training_, options_.validation());
  kept = fixed_subset(kept, options_.train_samples().value_or(kept->size()));
  if (kept->size() == 0) throw Error("no training samples are left; lower data.validation");
  if (held->size() > 0) {
    validation_ = std::make_unique<Loader>(held, validation_pipeline_, loader_options(false));
  }
  // Batch norm cannot train on a last batch of one.
  const bool lone = kept->size() > 1 && kept->size() % options_.batch_size() == 1;
  training_ =
      std::make_unique<Loader>(kept, training_pipeline_, loader_options(true).drop_last(lone));
  return *training_;
}

Loader* ExperimentData::validation() {
  training();
  return validation_.get();
}

Loader& ExperimentData::test() {
  if (test_) return *test_;
  whole_test_ = open(Split::test);
  test_set_ = fixed_subset(whole_test_, options_.test_samples().value_or(whole_test_->size()));
  test_ = std::make_unique<Loader>(test_set_, test_pipeline_, loader_options(false));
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

const DataOptions::List& ExperimentData::test_transforms() const {
  return options_.test_transforms() ? *options_.test_transforms() : options_.transforms();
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
  const EventHints hints = config_.read("data", [&](const Description& /*tree*/) {
    return within("format",
                  [&] { return event_hints(options_.format().value_or(Description()), path); });
  });
  return read_samples(path, hints);
}

std::unique_ptr<Loader> ExperimentData::file(const std::filesystem::path& path) const {
  return std::make_unique<Loader>(samples_in(path), test_pipeline_, loader_options(false));
}

Shape ExperimentData::picture_shape() {
  auto transforms = test_transforms();
  std::erase_if(transforms, [](const auto& step) { return step.value("type", "") == "Flatten"; });
  test();
  Loader one(fixed_subset(test_set_, 1), make_pipeline(transforms), loader_options(false));
  return one.next()->input.sizes().slice(2);
}

}  // namespace snn
