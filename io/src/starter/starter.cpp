// From a guess at the data's format to the text of a config.

#include "snn/io/starter.h"

#include "config/formats/document_writer.h"
#include "data/sample_source.h"
#include "files/files.h"
#include "files/text.h"
#include "snn/io/printing.h"
#include "starter/format_guess.h"
#include "starter/sample_survey.h"
#include "starter/starter_networks.h"

namespace snn {
namespace {

namespace fs = std::filesystem;

// A description on one line of YAML.
std::string flow_yaml(const Description& tree) {
  if (!tree.is_structured()) return std::string(trim(format_yaml(tree)));
  std::string text;
  for (const auto& item : tree.items()) {
    text += concat(text.empty() ? "" : ", ", tree.is_object() ? flow_yaml(item.key()) + ": " : "",
                   flow_yaml(item.value()));
  }
  return tree.is_object() ? "{" + text + "}" : "[" + text + "]";
}

std::string remarked(const std::string& line, const std::string& remark) {
  return line + (remark.empty() ? "" : "  # " + printable(remark)) + '\n';
}

// Transforms, with a remark on each.
struct Stages {
  std::vector<Description> list;
  std::string yaml;

  void add(Description transform, const std::string& remark = "") {
    yaml += remarked("    - " + flow_yaml(transform), remark);
    list.push_back(std::move(transform));
  }
};

int64_t divided_up(int64_t total, int64_t parts) { return (total + parts - 1) / parts; }

// A size of at most about `side` by `side` pixels with the same proportions.
Shape size_within(int64_t height, int64_t width, int64_t side) {
  const double scale =
      std::min(1.0, static_cast<double>(side) / std::sqrt(static_cast<double>(height * width)));
  return {std::max<int64_t>(1, std::llround(scale * static_cast<double>(height))),
          std::max<int64_t>(1, std::llround(scale * static_cast<double>(width)))};
}

class Starter {
 public:
  Starter(const fs::path& data, const Description& given)
      : data_(data), guess_(guess_format(data, given)) {
    open();
    const SampleSurvey raw(*training_, {});
    describe(raw);
    if (raw.recordings) {
      prepare_recordings(raw);
    } else if (guess_.type() == "AudioFolder") {
      prepare_sounds(raw);
    } else if (raw.shape.is_image()) {
      prepare_pictures(raw);
    } else {
      prepare_vectors(raw);
    }
    std::vector<Description> unfitted = transforms_.list;
    const bool standardized = std::erase_if(unfitted, [](const Description& step) {
                                return step["type"] == "Standardize";
                              }) > 0;
    const SampleSurvey input(*training_, unfitted);
    const Dataset::Task& task = training_->task();
    independent_labels_ = task.numbers && input.binary_targets && input.outputs > 1;
    network_ = starter_network({input.shape, divided_up(input.median_steps + input.usual_steps, 2),
                                task.numbers ? input.outputs : std::ssize(training_->classes()),
                                training_->size(), task.numbers, task.per_step,
                                standardized ? 1 : input.root_mean_square});
    found_.push_back(concat("network: ", network_.summary, ", for ", network_.epochs, " epochs"));
  }

  std::string yaml(const fs::path& config) const {
    std::string text;
    for (const std::string& line : found_) text += "# " + printable(line) + '\n';
    text += concat("data:\n  path: ", flow_yaml(path_from(config)), "\n  format:\n");
    for (const auto& option : guess_.format.items()) {
      const auto remark = guess_.remarks.find(option.key());
      text += remarked(concat("    ", flow_yaml(option.key()), ": ", flow_yaml(option.value())),
                       remark == guess_.remarks.end() ? "" : remark->second);
    }
    if (!transforms_.list.empty()) text += "  transforms:\n" + transforms_.yaml;
    if (!augment_.list.empty()) text += "  augment:  # in training alone\n" + augment_.yaml;
    if (network_.shown_steps > 0)
      text += remarked(concat("  steps: ", network_.shown_steps), "for which each sample is shown");
    text += concat("  batch_size: ", network_.batch_size, "\n",
                   remarked("  validation: 0.1", "of the training data, unless a split is given"),
                   "\nnetwork:\n", network_.yaml, "\nrules: [{type: BPTT}]\n", loss_yaml(),
                   "optimizer: {type: AdamW, lr: ", network_.lr, ", weight_decay: 0.05}\n");
    if (network_.direct_lr)
      text += concat("parameter_groups: [{parameters: direct, lr: ", *network_.direct_lr, "}]\n");
    return concat(
        text, "schedule: {type: CosineAnnealingLR, t_max: &epochs ", network_.epochs, "}\n",
        remarked(concat("train: {epochs: *epochs", network_.recurrent ? ", clip_norm: 1}" : "}"),
                 "add 'patience: 10' to stop early"));
  }

  Description summary() const {
    return {{"format", guess_.format},
            {"train_samples", training_->size()},
            {"test_samples", test_samples_},
            {"classes", training_->classes()},
            {"found", found_}};
  }

 private:
  void open() {
    training_ = dataset_types().create(guess_.format, data_, Split::train);
    const auto* split = dynamic_cast<const SourceSplit*>(training_.get());
    source_ = split ? split->source().get() : nullptr;
    test_samples_ = source_ ? std::ssize(source_->entries) - training_->size()
                            : dataset_types().create(guess_.format, data_, Split::test)->size();
    if (training_->size() < 2 || test_samples_ == 0) {
      throw FileError(data_.string(), ": ", training_->size(), " training and ", test_samples_,
                      " test samples are too few; each class needs several");
    }
    if (!training_->task().numbers && training_->classes().size() < 2) {
      throw FileError(data_.string(), ": all samples have the class '", training_->classes().at(0),
                      "'; say where the labels are, with --target, --pattern or --index");
    }
    if (!source_) return;
    if (source_->fitted.contains("layout"))
      guess_.offer("layout", source_->fitted["layout"],
                   "a sample's axes: t time, c channels, h height, w width");
    const bool numbered = !training_->classes().empty() && parse_number(training_->classes()[0]);
    if (source_->fitted.contains("task") && (numbered || training_->task().numbers))
      guess_.offer("task", source_->fitted["task"], "classes or numbers");
  }

  void describe(const SampleSurvey& raw) {
    const std::string steps = raw.least_steps == raw.most_steps
                                  ? concat(raw.most_steps)
                                  : concat("about ", raw.least_steps, " to ", raw.most_steps);
    const std::string shape =
        raw.shape.is_image()
            ? concat(raw.one_shape ? "" : "about ", raw.shape[1], " by ", raw.shape[2], " pixels")
            : concat(raw.shape.numel(), raw.shape.numel() == 1 ? " value" : " values");
    const std::string kind =
        raw.recordings
            ? concat("recordings of events, ", raw.sensor.height, " by ", raw.sensor.width)
        : raw.rate > 0         ? concat("sounds of ", steps, " samples at ", raw.rate, " Hz")
        : raw.timed            ? concat("sequences of ", steps, " steps, each of ", shape)
        : raw.shape.is_image() ? "images of " + shape
                               : "vectors of " + shape;
    found_.push_back(
        concat("data: ", training_->size() + test_samples_, " ", kind, " (", guess_.type(), ")"));
    const Dataset::Task& task = training_->task();
    const auto& classes = training_->classes();
    found_.push_back(concat(
        "target: ",
        task.numbers ? concat("the value of ", parse_number(task.outputs.at(0)) ? "column " : "",
                              some_of(task.outputs))
                     : concat("one of ", classes.size(), " classes"),
        task.per_step ? " in each step" : "", task.numbers ? "" : ": " + some_of(classes, 10)));
    for (const char* key : {"type", "pattern", "target", "layout", "ignore", "missing"}) {
      const auto remark = guess_.remarks.find(key);
      if (remark != guess_.remarks.end() && !remark->second.empty())
        found_.push_back(
            concat("chosen ", key, ": ", flow_yaml(guess_.format[key]), " (", remark->second, ")"));
    }
    found_.push_back(concat("split: ", training_->size(), " for training and validation, and ",
                            test_samples_, " for the test",
                            source_ ? " (" + source_->test_rule + ")" : ""));
  }

  void prepare_recordings(const SampleSurvey& raw) {
    Sensor sensor = raw.sensor;
    if (sensor.guessed && source_) {
      for (int64_t i = 0; i < std::ssize(source_->entries); ++i) {
        const Sensor own = source_->get(i).recording->sensor;
        sensor = {std::max(sensor.width, own.width), std::max(sensor.height, own.height)};
      }
      guess_.offer("sensor", {sensor.height, sensor.width},
                   "the files state none; this is as far as their events reach");
      open();
    }
    const bool camera = std::min(sensor.height, sensor.width) >= 8;
    const Shape size = size_within(sensor.height, sensor.width, 40);
    if (camera && size[0] < sensor.height)
      transforms_.add({{"type", "Downsample"}, {"size", encode(size)}});
    transforms_.add({{"type", "Frames"}, {"steps", camera ? 10 : 50}},
                    "event counts in equal parts of each recording");
    if (!camera) transforms_.add({{"type", "Flatten"}});
    augment_.add(
        camera ? Description{{"type", "RandomCropVideo"}, {"size", encode(size)}, {"padding", 2}}
               : Description{{"type", "DropEvents"}, {"p", 0.1}});
  }

  void prepare_sounds(const SampleSurvey& raw) {
    constexpr int64_t kMostSteps = 200;
    const int64_t rate = std::min<int64_t>(raw.rate, 16'000),
                  window = std::max<int64_t>(64, std::bit_ceil(static_cast<size_t>(rate / 40)));
    const int64_t samples = raw.usual_steps * rate / raw.rate;
    const int64_t hop =
        std::clamp(divided_up(samples, kMostSteps), std::max<int64_t>(rate / 100, 1), window);
    const int64_t steps = 1 + samples / hop;
    transforms_.add({{"type", "Resample"}, {"rate", rate}});
    transforms_.add({{"type", "MelSpectrogram"},
                     {"rate", rate},
                     {"n_mels", std::min<int64_t>(40, window / 6)},
                     {"n_fft", window},
                     {"hop_length", hop}});
    if (steps > kMostSteps)
      transforms_.add(
          {{"type", "BinSteps"}, {"size", divided_up(steps, kMostSteps)}, {"by", "mean"}},
          "long sounds train slowly");
    add_standardize();
    augment_.add({{"type", "TimeMask"}, {"steps", 6}, {"channels", 6}});
  }

  void prepare_pictures(const SampleSurvey& raw) {
    constexpr int64_t kMostFrames = 16;
    if (guess_.type() == "ImageFolder" && raw.grey) {
      guess_.offer("colour", false, "the images are grey");
      open();
    }
    const Shape size =
        size_within(raw.shape[1], raw.shape[2], raw.timed || training_->size() > 5000 ? 40 : 48);
    if (guess_.type() == "ImageFolder" || !raw.one_shape || size[0] < raw.shape[1])
      transforms_.add({{"type", "Resize"}, {"size", encode(size)}});
    if (raw.usual_steps > kMostFrames && !training_->task().per_step) add_bins(raw, kMostFrames);
    if (!raw.timed || !raw.spikes) add_standardize();
    // A shift could change a target such as a position, and a mirror image one such as a letter.
    if (training_->task().numbers || std::min(size[0], size[1]) < 16) return;
    augment_.add({{"type", "RandomCropVideo"}, {"size", encode(size)}, {"padding", 2}},
                 "add {type: Flip} if a mirror image has the same class");
  }

  void prepare_vectors(const SampleSurvey& raw) {
    const Dataset::Task& task = training_->task();
    // Coarse counts of spikes generalise better from few samples.
    const int64_t most_steps = !raw.spikes ? 250 : training_->size() < 1000 ? 10 : 50;
    if (raw.usual_steps > most_steps + most_steps / 2 && !task.per_step &&
        guess_.type() != "Series")
      add_bins(raw, most_steps);
    if (!raw.timed || !raw.spikes || guess_.type() == "Series") add_standardize(raw.one_scale);
    if (guess_.type() == "Series" && task.numbers && !task.per_step) {
      transforms_.add({{"type", "Flatten"}, {"time", true}},
                      "the network sees a whole window at once");
    } else if (raw.timed && raw.spikes && !task.per_step && !task.numbers) {
      augment_.add({{"type", "DropEvents"}, {"p", 0.1}});
    }
  }

  void add_bins(const SampleSurvey& raw, int64_t steps) {
    transforms_.add({{"type", "BinSteps"},
                     {"size", divided_up(raw.usual_steps, steps)},
                     {"by", raw.spikes ? "sum" : "mean"}},
                    "fewer steps train faster");
  }
  void add_standardize(bool one_scale = false) {
    Description transform = {{"type", "Standardize"}};
    if (one_scale) transform["per"] = "all";
    transforms_.add(transform, "by the training data's statistics, which checkpoints keep");
  }

  std::string loss_yaml() const {
    if (independent_labels_)
      return remarked("loss: {type: BinaryCrossEntropy}", "each output is a yes or no of its own");
    if (training_->task().numbers) return "loss: {type: MSE, standardize: true}\n";
    const std::string smoothing =
        network_.label_smoothing > 0 ? concat(", label_smoothing: ", network_.label_smoothing) : "";
    return remarked(concat("loss: {type: CrossEntropy", smoothing, "}"),
                    "add 'class_weights: balanced' if rare classes matter as much");
  }

  // Relative if the data is at or below the config's folder, so that the two can move together.
  std::string path_from(const fs::path& config) const {
    const fs::path whole = fs::weakly_canonical(fs::absolute(data_)),
                   near = whole.lexically_relative(
                       fs::weakly_canonical(fs::absolute(folder_of(config))));
    return near.empty() || *near.begin() == ".." ? whole : near;
  }

  fs::path data_;
  FormatGuess guess_;
  DatasetPtr training_;
  const SampleSource* source_ = nullptr;
  int64_t test_samples_ = 0;
  bool independent_labels_ = false;
  std::vector<std::string> found_;
  Stages transforms_, augment_;
  StarterNetwork network_;
};

}  // namespace

Description write_starter_config(const fs::path& data, const fs::path& config,
                                 const Description& format, bool overwrite) {
  if (!format.is_object()) throw Error("the format must be a map of options");
  if (!has_extension(config, {".yaml", ".yml"}))
    throw Error(config.string(), ": the config is YAML; give it a name that ends in .yaml");
  std::error_code unreachable;
  if (!overwrite && fs::exists(config, unreachable))
    throw FileError(config.string(), " exists; choose another name, or give --overwrite");
  try {
    const Starter starter(data, format);
    write_file(config, starter.yaml(config));
    Description result = starter.summary();
    result["config"] = config.string();
    return result;
  } catch (const OptionError& error) {
    throw Error(data.string(), ": ", error.what());
  }
}

}  // namespace snn
