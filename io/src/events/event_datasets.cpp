// Data sets of recordings.

#include <charconv>

#include "data/datasets.h"
#include "events/class_folders.h"
#include "events/formats/event_decoder.h"
#include "files/csv.h"
#include "files/hdf5_file.h"
#include "files/text.h"

namespace snn {
namespace {

namespace fs = std::filesystem;

// A data set whose recordings are each read when asked for.
class Recordings : public FileDataset {
 public:
  Sample get(int64_t index) const override {
    return {std::make_shared<Recording>(sources_.at(index).read(file_of(index)))};
  }
  fs::path file_of(int64_t index) const override { return sources_.at(index).file; }

 protected:
  using Read = std::function<Recording(const fs::path& file)>;

  void add(int64_t label, const fs::path& file, Read read) {
    labels_.push_back(label);
    sources_.push_back({file, std::move(read)});
  }

  void add_file(int64_t label, const fs::path& file, const EventHints& hints) {
    add(label, file, [hints](const fs::path& path) { return read_recording(path, hints); });
  }

 private:
  struct Source {
    std::string file;  // a path would take several times the memory
    Read read;
  };
  std::vector<Source> sources_;
};

struct EventFolderOptions : EventFileOptions<EventFolderOptions> {
  Option<double> test_fraction{
      this, "test_fraction", 0.2,
      "fraction of each class kept for the test, if there is no test folder", between(0, 1)};
};

class EventFolder : public Recordings {
 public:
  using Options = EventFolderOptions;

  EventFolder(const fs::path& folder, Split split, const Options& options) {
    const auto train = find_named(folder, {"train"});
    const auto test = train ? find_named(folder, {"test"}) : std::nullopt;
    std::map<std::string, int64_t> labels;
    for (const auto& entry : list_folder(train.value_or(folder))) {
      if (!fs::is_directory(entry)) continue;
      labels[entry.filename()] = std::ssize(classes_);
      classes_.push_back(entry.filename());
    }
    const fs::path chosen = split == Split::test && test ? *test : train.value_or(folder);
    for (const auto& [place, files] : recordings_by_class(chosen, options.hints())) {
      const auto label = labels.find(place.filename());
      if (label == labels.end()) {
        throw FileError(place.string(), ": the training data has no class of this name");
      }
      if (files.empty() && split == Split::train) {
        warn_once(place.string() +
                  " has no recordings, but counts as a class; if it is none, remove it");
      }
      const auto for_test = held_out(std::ssize(files), options.test_fraction());
      for (size_t i = 0; i < files.size(); ++i) {
        if (!test && for_test[i] != (split == Split::test)) continue;
        add_file(label->second, files[i], options.hints());
      }
    }
    if (size() == 0) {
      throw FileError(chosen.string(), ": no event files; expected a folder for each class, as in ",
                      "Train/0/00002.bin and Test/0/00004.bin");
    }
  }
};

// An event from the numbers of a table.
Event checked_event(double t, double x, double y, double polarity, const Sensor& sensor) {
  if (!(std::abs(t) < EventDecoder::kMaxTime && x >= 0 && x < sensor.width && y >= 0 &&
        y < sensor.height && polarity >= 0 && polarity < sensor.polarities)) {
    throw FileError("the event t = ", t, ", x = ", x, ", y = ", y, ", polarity ", polarity,
                    " is outside the sensor, which is ", sensor.width, " by ", sensor.height);
  }
  return {std::llround(t), static_cast<uint16_t>(x), static_cast<uint16_t>(y),
          static_cast<uint8_t>(polarity)};
}

constexpr Sensor kDvs128 = {128, 128};

// A row of a DVS-Gesture label table: the class, from 1, and its span in µs.
struct Gesture {
  int64_t label, start, end;

  Gesture(double number, double from, double to) {
    if (!(number >= 1 && from >= 0 && from <= to && to < EventDecoder::kMaxTime)) {
      throw FileError("expected a class from 1, a start and an end, found ", number, ", ", from,
                      " and ", to);
    }
    label = to_labels({number - 1})[0];
    start = std::llround(from);
    end = std::llround(to);
  }
};

// Where the class, the start and the end are: by name, or else in that order.
std::array<size_t, 3> label_columns(const std::vector<std::string>& header) {
  const auto find = [&](const char* name, const char* synonym) -> size_t {
    const auto matches = [&](const std::string& column) {
      return column.starts_with(name) || column.starts_with(synonym);
    };
    return std::ranges::find_if(header, matches) - header.begin();
  };
  const std::array named = {find("class", "label"), find("start", "begin"), find("end", "stop")};
  return std::ranges::max(named) < header.size() ? named : std::array<size_t, 3>{0, 1, 2};
}

// DVS-Gesture's files state no sensor, and its clips neither their columns nor their unit.
EventHints gesture_hints(EventHints hints, const fs::path& file) {
  if (hints.sensor.width == 0) hints.sensor = kDvs128;
  if (extension_of(file) != ".npy") return hints;
  if (hints.columns.empty()) hints.columns = "xypt";
  if (hints.time_unit.empty()) hints.time_unit = "ms";
  return hints;
}

Recording cut_from_file(const fs::path& file, const EventHints& hints, const Gesture& gesture) {
  Recording recording{{}, hints.sensor, gesture.start, gesture.end};
  EventReader reader(file, hints);
  for (auto events = reader.next(); !events.empty(); events = reader.next()) {
    std::ranges::copy_if(events, std::back_inserter(recording.events), [&](const Event& event) {
      return event.t >= gesture.start && event.t < gesture.end;
    });
    if (std::ranges::min(events, {}, &Event::t).t >= gesture.end) break;
  }
  sort_by_time(recording.events);
  return recording;
}

// From a group with sorted `time` [n] and `data` [n, 3].
Recording cut_from_group(const Hdf5Node& group, const Gesture& gesture) {
  const Hdf5Node time = group["time"], data = group["data"];
  const auto& sizes = data.shape();
  if (sizes.size() != 2 || sizes[1] != 3 || time.shape() != std::vector{sizes[0]}) {
    throw FileError("expected time [n] and data [n, 3]");
  }
  const auto first_from = [&](int64_t t) {
    int64_t low = 0, high = sizes[0];
    while (low < high) {
      const int64_t middle = low + (high - low) / 2;
      if (time.rows(middle, 1)[0] < t) {
        low = middle + 1;
      } else {
        high = middle;
      }
    }
    return low;
  };
  const int64_t first = first_from(gesture.start), count = first_from(gesture.end) - first;
  const auto t = time.rows(first, count), xyp = data.rows(first, count);
  Recording recording{{}, kDvs128, gesture.start, gesture.end};
  for (int64_t i = 0; i < count; ++i) {
    recording.events.push_back(
        checked_event(t[i], xyp[3 * i], xyp[3 * i + 1], xyp[3 * i + 2], kDvs128));
  }
  sort_by_time(recording.events);
  return recording;
}

class DvsGesture : public Recordings {
 public:
  using Options = EventHintOptions;

  DvsGesture(const fs::path& folder, Split split, const Options& options)
      : hints_(options.hints()) {
    if (const auto file = find_named(folder, {"dvs_gestures_events.hdf5"})) {
      add_hdf5(*file, {split == Split::train ? "train" : "test"});
    } else {
      add_users(folder, split, 0);
    }
    if (size() == 0) {
      throw FileError(folder.string(), ": no gestures of users ",
                      split == Split::train ? "1 to 23" : "24 to 29",
                      "; expected userNN_*.aedat with userNN_*_labels.csv, userNN_*/<label>.npy, ",
                      "or dvs_gestures_events.hdf5");
    }
    classes_ = {"clap",
                "right wave",
                "left wave",
                "right arm clockwise",
                "right arm counter-clockwise",
                "left arm clockwise",
                "left arm counter-clockwise",
                "arm roll",
                "drums",
                "guitar",
                "other"};
    number_classes();
  }

  DvsGesture(const fs::path& file, const std::vector<std::string>& groups) {
    add_hdf5(file, groups);
  }

 private:
  void add_users(const fs::path& folder, Split split, int depth) {
    constexpr int kLastTrainingUser = 23, kMaxDepth = 3;
    for (const auto& entry : list_folder(folder)) {
      const std::string name = entry.filename();
      const size_t mark = name.find("user");
      int user = 0;
      if (mark != name.npos) std::from_chars(&name[mark + 4], name.data() + name.size(), user);
      if (user == 0) {
        if (fs::is_directory(entry) && depth < kMaxDepth) add_users(entry, split, depth + 1);
      } else if ((user <= kLastTrainingUser) == (split == Split::train)) {
        if (fs::is_directory(entry)) add_clips(entry);
        if (extension_of(entry) == ".aedat") add_session(entry);
      }
    }
  }

  void add_clips(const fs::path& folder) {
    for (const auto& file : list_folder(folder)) {
      if (extension_of(file) != ".npy") continue;
      const auto label = parse_number(file.stem().native());
      if (!label) throw FileError(file.string(), ": a clip is named by its label, as in 3.npy");
      add_file(naming(file, [&] { return to_labels({*label})[0]; }), file,
               gesture_hints(hints_, file));
    }
  }

  void add_session(const fs::path& file) {
    const fs::path table = file.parent_path() / (file.stem().string() + "_labels.csv");
    const Bytes text = FileStore().open(table);
    naming(table, [&] {
      CsvReader csv(text, 3);
      const auto columns = label_columns(csv.header());
      while (csv.next()) {
        const double number = csv.number(columns[0]);
        const double start = csv.number(columns[1]), end = csv.number(columns[2]);
        const auto gesture =
            naming(concat("line ", csv.line()), [&] { return Gesture(number, start, end); });
        add(gesture.label, file, [=, hints = gesture_hints(hints_, file)](const fs::path& path) {
          return cut_from_file(path, hints, gesture);
        });
      }
    });
  }

  void add_hdf5(const fs::path& file, const std::vector<std::string>& splits) {
    naming(file, [&] {
      const Hdf5Node root(file);
      for (const auto& split : splits) {
        for (const auto& name : root[split].names()) {
          const Hdf5Node group = root[split][name];
          const auto rows = group["labels"].numbers();
          for (size_t i = 0; i + 2 < rows.size(); i += 3) {
            const Gesture gesture(rows[i], rows[i + 1], rows[i + 2]);
            add(gesture.label, file, [=](const fs::path& path) {
              return naming(path, [&] { return cut_from_group(group, gesture); });
            });
          }
        }
      }
    });
  }

  EventHints hints_;
};

struct ShdOptions : Options<ShdOptions> {
  Option<int64_t> channels{this, "channels", 700, "number of cochlear channels", between(1, 65536)};
};

// Ragged `spikes/times` (s) and `spikes/units`, and `labels`. A unit is an event's x.
class Shd : public Recordings {
 public:
  using Options = ShdOptions;

  Shd(const fs::path& folder, Split split, const Options& options)
      : Shd(require_named(folder, {split == Split::train ? "shd_train.h5" : "shd_test.h5"},
                          "fetch it from https://zenkelab.org/datasets and gunzip it"),
            options) {}

  Shd(const fs::path& file, const Options& options) {
    const Sensor cochlea{options.channels(), 1, 1};
    naming(file, [&] {
      const Hdf5Node root(file), times = root["spikes"]["times"], units = root["spikes"]["units"];
      for (const int64_t label : to_labels(root["labels"].numbers())) {
        add(label, file, [=, row = size()](const fs::path& path) {
          return naming(path, [&] {
            return utterance(times.ragged_row(row), units.ragged_row(row), cochlea);
          });
        });
      }
    });
    number_classes();
  }

 private:
  static Recording utterance(const std::vector<double>& times, const std::vector<double>& units,
                             const Sensor& cochlea) {
    if (times.size() != units.size()) {
      throw FileError("a sample has ", times.size(), " times but ", units.size(), " units");
    }
    Recording recording{{}, cochlea};
    for (size_t i = 0; i < times.size(); ++i) {
      recording.events.push_back(checked_event(1e6 * times[i], units[i], 0, 0, cochlea));
      recording.end = std::max(recording.end, recording.events.back().t + 1);
    }
    sort_by_time(recording.events);
    return recording;
  }
};

SNN_REGISTER(dataset_types(), EventFolder, "EventFolder",
             "event files in a folder for each class, as in N-MNIST");
SNN_REGISTER(dataset_types(), DvsGesture, "DVSGesture",
             "DVS128 Gesture as AEDAT with label files, as .npy clips, or as BIDL's HDF5");
SNN_REGISTER(dataset_types(), Shd, "SHD", "the Spiking Heidelberg Digits, in HDF5");

}  // namespace

DatasetPtr read_hdf5_recordings(const fs::path& file) {
  auto groups = naming(file, [&] { return Hdf5Node(file).names(); });
  if (std::ranges::count(groups, "spikes") > 0) return std::make_shared<Shd>(file, ShdOptions());
  std::erase_if(groups, [](const auto& name) { return name != "train" && name != "test"; });
  if (groups.empty()) {
    throw FileError(file.string(), ": expected SHD's group 'spikes', or DVS-Gesture's 'train' or ",
                    "'test'");
  }
  return std::make_shared<DvsGesture>(file, groups);
}

EventHints event_hints(const Description& dataset, const fs::path& file) {
  const std::string type = dataset.is_object() ? dataset.value("type", "") : "";
  if (type == "DVSGesture") return gesture_hints(EventHintOptions::from(dataset).hints(), file);
  return type == "EventFolder" ? EventFolderOptions::from(dataset).hints() : EventHints();
}

}  // namespace snn
