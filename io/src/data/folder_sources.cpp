// Data sets with one file for each sample.

#include "data/folder_sources.h"

#include <torch/types.h>

#include "data/array_roles.h"
#include "data/axes.h"
#include "data/formats/audio_file.h"
#include "data/formats/jpeg_file.h"
#include "data/formats/png_file.h"
#include "data/table_rows.h"
#include "events/formats/event_formats.h"
#include "files/files.h"
#include "files/text.h"

namespace snn {

namespace fs = std::filesystem;

constinit const SampleKind kImageFiles = {
    "ImageFolder", "a PNG or JPEG image", [](const fs::path& file) {
      return has_extension(file, {".png", ".jpg", ".jpeg", ".jpe", ".jfif"});
    }};
constinit const SampleKind kAudioFiles = {
    "AudioFolder", "audio", [](const fs::path& file) {
      return has_extension(file, {".wav", ".wave", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".aif",
                                  ".aiff", ".aifc", ".au", ".caf", ".w64", ".sph"});
    }};
constinit const SampleKind kEventFiles = {"EventFiles", "a recording", has_event_extension};
constinit const SampleKind kArrayFiles = {
    "ArrayFolder", "an array or a table",
    [](const fs::path& file) { return has_array_extension(file) || has_table_extension(file); }};

namespace {

template <class Self, class Base = Options<Self>>
struct SampleFolderOptions : SourceOptions<Self, Base> {
  template <class T>
  using Option = typename Options<Self>::template Option<T>;

  Option<std::optional<std::string>> pattern{this, "pattern", unset,
                                             "where the fields are in a file's name, as in "
                                             "{label}_{speaker}_*; default: folders are classes"};
  Option<std::vector<std::string>> index{
      this, "index", std::vector<std::string>(),
      "CSV files that list the samples with their labels, from the data set's folder"};
};

class FolderSource : public SampleSource {
 public:
  Sample get(int64_t index) const override {
    Sample sample = read(file_of(index));
    if (task.numbers) sample.target = targets_[index];
    return sample;
  }
  fs::path file_of(int64_t index) const override { return root_ / files_.at(index); }

 protected:
  template <class FolderOptionsType>
  FolderSource(const fs::path& path, const SampleKind& kind, const FolderOptionsType& options,
               bool labelled) {
    if (labelled) {
      list(path, kind, options.settings(), options.pattern(), options.index());
    } else {
      files_ = {path};
      entries.resize(1);
    }
  }

  virtual Sample read(const fs::path& file) const = 0;

 private:
  FolderTree samples_of(const SampleKind& kind) const {
    FolderTree tree = files_below(root_);
    std::erase_if(tree.files, [&](const std::string& file) {
      return has_table_extension(file) &&
             std::ranges::count(other_files, (root_ / file).lexically_normal()) > 0;
    });
    std::vector<std::string> strays;
    tree = sample_files(std::move(tree), kind, &strays);
    if (tree.files.empty()) throw FileError(root_.string(), ": no file here is ", kind.noun);
    warn_of_strays(root_, kind.noun, strays);
    return tree;
  }

  void list(const fs::path& root, const SampleKind& kind, SourceSettings settings,
            const std::optional<std::string>& pattern, const std::vector<std::string>& index) {
    if (pattern && !index.empty())
      throw OptionError({"pattern"}, "labels come from a pattern or from an index; remove one");
    root_ = root;
    for (const std::string& table : index) other_files.push_back((root / table).lexically_normal());
    const FolderTree samples = samples_of(kind);
    const FileCatalog catalog = pattern ? catalog_by_pattern(root, samples, NamePattern(*pattern))
                                : index.empty() ? catalog_by_folders(root, samples)
                                                : catalog_by_index(root, samples, other_files);
    if (!catalog.empty_classes.empty() && settings.classes.empty()) {
      throw FileError(
          catalog.empty_classes[0].string(),
          ": this class has no samples; fill or remove its folder, or list the 'classes'");
    }
    files_ = catalog.files;
    for (const Portion portion : catalog.portions) entries.push_back({.portion = portion});
    if (settings.target.empty()) settings.target = {usual_label(catalog)};
    read_targets(catalog, settings, pattern || !index.empty());
    if (settings.split || catalog.find("split"))
      set_portions(field(catalog, "split", settings.split.value_or("split")));
    if (settings.group) set_groups(field(catalog, "group", *settings.group));
    divide(settings);
  }

  static const std::vector<std::string>& field(const FileCatalog& catalog, const char* option,
                                               const std::string& name) {
    if (const auto* texts = catalog.find(name)) return *texts;
    std::vector<std::string> names;
    for (const auto& one : catalog.fields) names.push_back(one.first);
    throw OptionError(
        {option},
        concat(name.empty() ? "is needed" : concat("the pattern or index has no '", name, "'"),
               "; expected one of: ", some_of(names, 20)));
  }

  void read_targets(const FileCatalog& catalog, const SourceSettings& settings,
                    bool may_be_numbers) {
    const auto place = [&](size_t i) {
      return catalog.rows.empty() ? origin(static_cast<int64_t>(i)) : catalog.rows[i];
    };
    std::vector<Tensor> columns;
    for (const std::string& name : settings.target) {
      const auto& texts = field(catalog, "target", name);
      std::vector<double> numbers;
      for (size_t i = 0; i < texts.size(); ++i) {
        if (texts[i].empty())
          throw FileError(place(i), ": its '", name, "' is empty; fill it in, or remove the row");
        numbers.push_back(number_in_cell(texts[i], '.').value_or(NAN));
      }
      const auto word = std::ranges::find_if(
          numbers, [](double x) { return !std::isfinite(static_cast<float>(x)); });
      task.numbers = settings.task
                         ? settings.task == "numbers"
                         : settings.target.size() > 1 || (may_be_numbers && word == numbers.end() &&
                                                          !numbers_are_classes(numbers, name));
      fitted["task"] = task.numbers ? "numbers" : "classes";
      if (!task.numbers && settings.target.size() > 1)
        throw OptionError({"target"},
                          "classes come from one column; name one, or set 'task' to numbers");
      if (!task.numbers) return set_labels(texts, settings);
      if (word != numbers.end())
        throw FileError(place(word - numbers.begin()), ": expected a number as its '", name,
                        "', found '", texts[word - numbers.begin()], "'");
      columns.push_back(at::tensor(numbers, at::kFloat));
    }
    task.outputs = settings.target;
    targets_ = at::stack(columns, 1);
  }

  fs::path root_;
  std::vector<std::string> files_;  // a path would take several times the memory
  Tensor targets_;
};

struct ImageFolderOptions : SampleFolderOptions<ImageFolderOptions> {
  Option<bool> colour{this, "colour", true, "red, green and blue; or else one grey level"};
};

// Samples are [3, H, W] or [1, H, W], from 0 to 1.
class ImageFolder : public FolderSource {
 public:
  using Options = ImageFolderOptions;
  ImageFolder(const fs::path& path, const Options& options, bool labelled)
      : FolderSource(path, kImageFiles, options, labelled), colour_(options.colour()) {}

 private:
  Sample read(const fs::path& file) const override {
    const Bytes bytes = FileStore().open(file);
    return naming(file, [&]() -> Sample {
      if (!is_png(bytes) && !is_jpeg(bytes))
        throw FileError("is neither a PNG nor a JPEG image; convert or remove it");
      const Tensor levels =
          Value(is_png(bytes) ? parse_png(bytes, colour_, true) : parse_jpeg(bytes, colour_))
              .tensor();
      return {nullptr, levels.to(at::kFloat).div_(levels.itemsize() == 1 ? 255 : 65535)};
    });
  }

  bool colour_;
};

struct AudioFolderOptions : SampleFolderOptions<AudioFolderOptions> {
  Option<bool> mono{this, "mono", true, "take the mean of the channels"};
};

// Samples are [T, channels], at each file's own rate.
class AudioFolder : public FolderSource {
 public:
  using Options = AudioFolderOptions;
  AudioFolder(const fs::path& path, const Options& options, bool labelled)
      : FolderSource(path, kAudioFiles, options, labelled), mono_(options.mono()) {}

 private:
  Sample read(const fs::path& file) const override {
    const Bytes bytes = FileStore().open(file);
    const Sound sound = naming(file, [&] { return parse_audio(bytes); });
    const Tensor values = at::tensor(sound.values).view({-1, sound.channels});
    return {.values = mono_ && sound.channels > 1 ? values.mean(1, true) : values,
            .timed = true,
            .rate = static_cast<double>(sound.rate)};
  }

  bool mono_;
};

struct EventFilesOptions
    : SampleFolderOptions<EventFilesOptions, EventFileOptions<EventFilesOptions>> {};

class EventFiles : public FolderSource {
 public:
  using Options = EventFilesOptions;
  EventFiles(const fs::path& path, const Options& options, bool labelled)
      : FolderSource(path, kEventFiles, options, labelled), hints_(options.hints()) {}

 private:
  Sample read(const fs::path& file) const override {
    return {std::make_shared<Recording>(read_recording(file, hints_))};
  }

  EventHints hints_;
};

struct ArrayFolderOptions : SampleFolderOptions<ArrayFolderOptions> {
  Optional<std::string> layout{this, "layout", unset, kLayoutHelp};
};

class ArrayFolder : public FolderSource {
 public:
  using Options = ArrayFolderOptions;

  ArrayFolder(const fs::path& path, const Options& options, bool labelled)
      : FolderSource(path, kArrayFiles, options, labelled) {
    layout_ = options.layout() ? *options.layout() : likely_layout();
    check_layout(layout_);
    fitted["layout"] = layout_;
  }

 private:
  std::string likely_layout() const {
    const int64_t size = std::ssize(entries), count = std::min<int64_t>(size, 32);
    std::vector<Tensor> some;
    for (int64_t k = 0; k < count; ++k)
      some.push_back(read_stored_sample(file_of(k * size / count)));
    return has_table_extension(file_of(0)) && some[0].size(0) > 1 ? "tc" : guess_layout(some);
  }

  Sample read(const fs::path& file) const override {
    const Tensor stored = read_stored_sample(file);
    return naming(file, [&] { return arranged(stored, layout_); });
  }

  std::string layout_;
};

SNN_REGISTER_SOURCE(ImageFolder, "ImageFolder", "PNG and JPEG files, of any sizes");
SNN_REGISTER_SOURCE(AudioFolder, "AudioFolder", "WAV, FLAC, Ogg or MP3 files, at any rates");
SNN_REGISTER_SOURCE(EventFiles, "EventFiles", "event files, labelled and split as images are");
SNN_REGISTER_SOURCE(ArrayFolder, "ArrayFolder",
                    "an array or a CSV table of numbers in a file for each sample");

Tensor table_of_numbers(const fs::path& file) {
  const TableColumns table(FileStore().open(file), file, {});
  std::vector<size_t> columns;
  for (size_t k = 0; k < table.names().size(); ++k) {
    if (!table.cells().has_header() || k > 1 || !table.is_index(k)) columns.push_back(k);
  }
  std::vector<float> values;
  std::vector<std::string> cells;
  for (size_t r = 0; r < table.cells().rows(); ++r) {
    table.cells().read(r, cells);
    for (const size_t k : columns) {
      values.push_back(static_cast<float>(table.number(cells[k], r, k)));
      if (std::isnan(values.back()))
        table.refuse(r, k, "the cell is empty; fill it in, or remove the file");
    }
  }
  return at::tensor(values).view({static_cast<int64_t>(table.cells().rows()), std::ssize(columns)});
}

}  // namespace

FolderTree sample_files(FolderTree tree, const SampleKind& kind, std::vector<std::string>* strays) {
  std::map<std::string, size_t> counts;
  size_t total = 0;
  for (const std::string& file : tree.files) {
    if (kind.has_extension(file)) ++counts[extension_of(file)], ++total;
  }
  std::erase_if(tree.files, [&](const std::string& file) {
    const bool odd_text = has_table_extension(file) && counts[extension_of(file)] * 2 < total;
    const bool stray = !kind.has_extension(file) || odd_text || is_notes(file);
    if (stray && strays) strays->push_back(file);
    return stray;
  });
  return tree;
}

std::string usual_label(const FileCatalog& catalog) {
  std::vector<std::string> others;
  for (const char* best : {"label", "class", "target"}) {
    if (catalog.find(best)) return best;
  }
  for (const auto& [name, texts] : catalog.fields) {
    if (is_target_name(name)) return name;
    if (lower_case(name) != "split") others.push_back(name);
  }
  return others.size() == 1 ? others[0] : "";
}

Tensor read_stored_sample(const fs::path& file) {
  if (has_table_extension(file)) return table_of_numbers(file);
  auto arrays = arrays_in(file, false);
  if (arrays.size() != 1) arrays = {*sort_arrays(file, {}, false).chunks.at(0).inputs};
  if (!arrays[0].row) throw FileError(file.string(), ": expected numbers, found text");
  return naming(file, [&] { return arrays[0].whole(); });
}

}  // namespace snn
