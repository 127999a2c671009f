#pragma once

#include "snn/core/random.h"
#include "snn/io/dataset.h"
#include "snn/io/value.h"

// Helpers shared by the data sets.

namespace snn {

/// A permutation of 0 to `size - 1`, determined by the random stream and `round`.
std::vector<int64_t> shuffled(int64_t size, Random random, int64_t round);

/// For each of `size` samples, whether it is in the second part of `hold_out`.
std::vector<bool> held_out(int64_t size, double fraction);

/// The samples whose mark is `wanted`. With `classes`, which must have the names of all of theirs,
/// they are labelled by their places in that.
DatasetPtr marked(const DatasetPtr& all, const std::vector<bool>& marks, bool wanted,
                  const std::vector<std::string>* classes = nullptr);

/// `count` samples that are chosen as `hold_out` chooses, or all if there are no more.
DatasetPtr fixed_subset(const DatasetPtr& all, int64_t count);

/// The data set of which `samples` is a part, or else itself.
const Dataset& whole_of(const Dataset& samples);

/// Whether each sample's target is its `label`.
inline bool has_sample_classes(const Dataset& samples) {
  return !samples.task().numbers && !samples.task().per_step;
}

/// Converts to labels; anything but a non-negative integer is an error.
std::vector<int64_t> to_labels(const std::vector<double>& numbers);

/// A data set that knows which file each sample is in.
class FileDataset : public Dataset {
 public:
  virtual std::filesystem::path file_of(int64_t index) const = 0;
  std::string origin(int64_t index) const override {
    return concat(file_of(index).string(), ", sample ", index);
  }
};

/// Rows of an array. Images of bytes are scaled to [0, 1].
class ArrayDataset : public FileDataset {
 public:
  /// `[N, H, W]`, `[N, C, H, W]` or `[N, T, C, H, W]`. Without labels, all are 0.
  ArrayDataset(const Array& values, std::optional<std::vector<int64_t>> labels,
               std::filesystem::path file = {});
  Sample get(int64_t index) const override;
  std::filesystem::path file_of(int64_t /*index*/) const override { return file_; }

 private:
  Array values_;
  std::filesystem::path file_;
};

/// The samples of a file of RGB-Gesture, or of SHD or BIDL's DVS-Gesture.
DatasetPtr read_pickled_clips(const std::filesystem::path& file);
DatasetPtr read_hdf5_recordings(const std::filesystem::path& file);

/// The options of a data set that reads event files.
template <class Self>
struct EventFileOptions : Options<Self> {
  template <class T>
  using Option = typename Options<Self>::template Option<T>;

  Option<std::optional<Shape>> sensor{
      this, "sensor", unset, "[height, width] of the sensor; default: what the file states",
      between(1, 65536)};
  Option<std::string> columns{this, "columns", "", "order of a table's columns, such as xypt"};
  Option<std::string> time_unit{this, "time_unit", "", "unit of the times in a CSV or NumPy table",
                                one_of({"", "s", "ms", "us", "ns"})};
  Option<bool> allow_truncated{this, "allow_truncated", false,
                               "accept files that are cut off, up to the last whole event"};
  Option<std::string> encoding{
      this, "encoding", "",
      "how events are packed, whatever the header says, such as davis or evt3"};
  Option<std::string> stream{this, "stream", "",
                             "one camera of several: its number in AEDAT, or its path in HDF5"};

  EventHints hints() const {
    if (sensor() && sensor()->size() != 2)
      throw OptionError({"sensor"}, "expected [height, width]");
    return {sensor() ? Sensor{(*sensor())[1], (*sensor())[0]} : Sensor{},
            columns(),
            time_unit(),
            allow_truncated(),
            encoding(),
            stream()};
  }
};

struct EventHintOptions : EventFileOptions<EventHintOptions> {};

/// The samples in a file, without targets, as the data set of a description would read them.
DatasetPtr read_samples_as(const Description& dataset, const std::filesystem::path& file);

/// The hints with which the data set of a description would read `file`.
EventHints event_hints(const Description& dataset, const std::filesystem::path& file);

}  // namespace snn
