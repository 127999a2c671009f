#pragma once

#include "data/datasets.h"

// What the layouts of a user's own data share: naming the classes, and splitting the samples.

namespace snn {

/// The name of a column, class or group, which a config may spell as a number.
struct GivenName : std::string {};
void decode(const Description& from, GivenName& name);
using GivenNames = std::vector<GivenName>;

/// The split that a sample is in; `open` until that is decided.
enum class Portion : uint8_t { open, train, validation, test };
/// Of a word such as "Train", "val" or "testing"; `open` for any other.
Portion portion_named(std::string_view word);

/// Of a file whose name has such a word, as "mnist_train.csv" does.
Portion portion_of_name(const std::filesystem::path& file);

/// The lower-case words of a name: "xTrain_2" has "x", "train" and "2".
std::vector<std::string> words_of(std::string_view name);

/// Whether labels that are numbers stand for classes: they are whole and few, or count up evenly
/// from 0 or 1, or their column has a `name` such as "label". NaNs are skipped.
bool numbers_are_classes(const std::vector<double>& labels, std::string_view name);

struct SourceSettings {
  std::optional<std::string> task, group, split;
  std::vector<std::string> target, test_groups, classes;
  double test_fraction = 0;
};

template <class Self, class Base = Options<Self>>
struct SourceOptions : Base {
  template <class T>
  using Option = typename Options<Self>::template Option<T>;
  template <class T>
  using Optional = Option<std::optional<T>>;

  Option<GivenNames> target{
      this, "target", GivenNames(),
      "the column, field or array to predict; default: one with a usual name"};
  Optional<std::string> task{this, "task", unset,
                             "what the targets are; default: what they look like",
                             one_of({"classes", "numbers"})};
  Option<GivenNames> classes{this, "classes", GivenNames(),
                             "the classes in order; default: those found, sorted"};
  Optional<GivenName> split{
      this, "split", unset,
      "the column or field that says train, val or test; default: 'split', if there is one"};
  Optional<GivenName> group{
      this, "group", unset,
      "the column, field or array, such as speaker, whose samples stay in one split"};
  Option<GivenNames> test_groups{this, "test_groups", GivenNames(),
                                 "the groups to test on, whatever split is given"};
  Option<double> test_fraction{this, "test_fraction", 0.2,
                               "share of the samples kept for the test, if no split is given",
                               between(0, 1)};

  SourceSettings settings() const {
    const auto texts = [](const GivenNames& names) {
      return std::vector<std::string>(names.begin(), names.end());
    };
    return {task(),           group(),        split(), texts(target()), texts(test_groups()),
            texts(classes()), test_fraction()};
  }
};

/// The samples of all splits. Its constructor takes a path, its `Options`, and whether to read the
/// targets. Without them the path is one file, whose samples are for `predict`.
class SampleSource {
 public:
  static constexpr size_t kMaxClasses = 1 << 14;

  struct Entry {
    int32_t label = 0, group = 0;
    Portion portion = Portion::open;
  };

  virtual ~SampleSource() = default;
  virtual Sample get(int64_t index) const = 0;
  virtual std::filesystem::path file_of(int64_t index) const = 0;
  virtual std::string origin(int64_t index) const { return file_of(index).string(); }

  /// For each of these samples, whether it is among the `fraction` that is set aside: whole groups,
  /// or else that share of each class.
  std::vector<bool> set_aside(const std::vector<int64_t>& samples, double fraction) const;

  std::vector<Entry> entries;
  std::vector<std::string> classes, groups;
  Dataset::Task task;
  /// Files that hold labels, and no samples.
  std::vector<std::filesystem::path> other_files;
  /// The options that were found from the data, and that a model needs to read other data alike.
  Description fitted = Description::object();
  /// How the test samples were chosen, in words.
  std::string test_rule;
  /// Whether the entries are in the order of time, so that the last ones are set aside.
  bool chronological = false;

 protected:
  /// These take a text for each entry.
  void set_labels(const std::vector<std::string>& labels, const SourceSettings& settings);
  void set_groups(const std::vector<std::string>& names);
  void set_portions(const std::vector<std::string>& words);
  /// Sets `classes`: those of the settings, or else the ones that were `found`, sorted.
  void set_classes(std::vector<std::string> found, const SourceSettings& settings);
  /// Puts every entry into a split, and checks that training has every class.
  void divide(const SourceSettings& settings);

 private:
  void test_on_groups(const std::vector<std::string>& names);
  void check_classes() const;
};

/// One split of a source. Its samples are checked to be finite.
class SourceSplit : public FileDataset {
 public:
  /// The training split has the validation samples too. Without a `split`, it has all samples.
  SourceSplit(std::shared_ptr<const SampleSource> source, std::optional<Split> split);

  Sample get(int64_t index) const override;
  std::filesystem::path file_of(int64_t index) const override {
    return source_->file_of(indices_.at(index));
  }
  std::string origin(int64_t index) const override { return source_->origin(indices_.at(index)); }

  /// For each sample, whether it is for validation: as the data says, or else `fraction` of them.
  std::vector<bool> validation(double fraction) const;
  const std::shared_ptr<const SampleSource>& source() const { return source_; }

 private:
  std::shared_ptr<const SampleSource> source_;
  std::vector<int64_t> indices_;
};

/// By the name of a layout: how it reads one file without targets.
using FileReader = std::shared_ptr<SampleSource> (*)(const std::filesystem::path&,
                                                     const Description&);
std::map<std::string, FileReader>& file_readers();

/// Adds a source to `dataset_types` and `file_readers`.
template <class Source>
bool register_source(const char* name, const char* summary) {
  struct Layout : SourceSplit {
    using Options = typename Source::Options;
    Layout(const std::filesystem::path& path, Split split, const Options& options)
        : SourceSplit(std::make_shared<Source>(path, options, true), split) {}
  };
  dataset_types().add<Layout>(name, summary);
  file_readers()[name] = [](const std::filesystem::path& file, const Description& options) {
    return std::shared_ptr<SampleSource>(new Source(file, Source::Options::from(options), false));
  };
  return true;
}

}  // namespace snn

#define SNN_REGISTER_SOURCE(Source, ...)                               \
  [[maybe_unused]] static const bool C10_ANONYMOUS_VARIABLE(source_) = \
      register_source<Source>(__VA_ARGS__)
