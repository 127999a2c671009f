#pragma once

#include <filesystem>

#include "snn/core/registry.h"
#include "snn/io/recording.h"

namespace snn {

/// One example in a pipeline: either a recording or a tensor.
struct Sample {
  std::shared_ptr<const Recording> recording;
  /// A vector or an image `[C, H, W]` or, if `timed`, a sequence of them `[T, ...]` of any length.
  /// Event counts up to 255 are uint8, and all else is float32. It may be shared, so never change
  /// it in place.
  Tensor values;
  bool timed = false;
  /// In place of a class: the numbers to predict, `[K]`.
  Tensor target = {};
  /// Or a target for each step: classes `[T]` as int64, or numbers `[T, K]`; and, unless all count,
  /// a `mask` `[T]` of those that do. A transform that leaves these three out keeps them as they
  /// were.
  Tensor step_targets = {}, mask = {};
  /// Steps in a second, as of a sound; 0 if that is not known.
  double rate = 0;

  /// Keeps `auto [recording, values, timed] = sample` valid.
  template <size_t kIndex>
  auto& get() {
    return std::get<kIndex>(std::tie(recording, values, timed));
  }
  template <size_t kIndex>
  const auto& get() const {
    return std::get<kIndex>(std::tie(recording, values, timed));
  }
};

/// Labelled samples, which may be read from any thread.
class Dataset {
 public:
  /// What is to be predicted. Unless that is a class for each sample, the samples bring their
  /// targets, and every `label` is 0.
  struct Task {
    bool numbers = false, per_step = false;
    /// The name of each number.
    std::vector<std::string> outputs = {};
  };

  virtual ~Dataset() = default;
  virtual Sample get(int64_t index) const = 0;
  /// Where a sample comes from, for messages: "cats/1.png", or "table.csv, line 7".
  virtual std::string origin(int64_t index) const { return concat("sample ", index); }

  int64_t size() const { return std::ssize(labels_); }
  int64_t label(int64_t index) const { return labels_.at(index); }
  /// The name of each class.
  const std::vector<std::string>& classes() const { return classes_; }
  const Task& task() const { return task_; }

 protected:
  /// Names the classes "0", "1", ..., up to `count` or the largest label.
  void number_classes(int64_t count = 0);

  std::vector<int64_t> labels_;
  std::vector<std::string> classes_;
  Task task_;
};

using DatasetPtr = std::shared_ptr<const Dataset>;

enum class Split : uint8_t { train, test };

/// The registry of data set layouts. Each is built from a folder or a file, and a split.
///
///     auto mnist = dataset_types().create({{"type", "IDX"}}, "data/mnist", Split::train);
Registry<Dataset, const std::filesystem::path&, Split>& dataset_types();

/// Images `[N, C, H, W]` or, if `timed`, clips `[N, T, C, H, W]`, with their classes `[N]`.
DatasetPtr tensor_dataset(const Tensor& values, const Tensor& labels, bool timed);

/// Samples in memory, of any lengths. They bring their targets, or else need `labels`.
DatasetPtr sample_dataset(std::vector<Sample> samples, std::vector<int64_t> labels = {});

/// The samples in one file, each with the label 0: a recording, a PNG or IDX images, an array of
/// images or clips, or a data set's `.pkl` or HDF5 file.
DatasetPtr read_samples(const std::filesystem::path& file, const EventHints& hints = {});

/// Splits a data set in two; the second has `fraction` of the samples. The choice is pseudo-random,
/// and the same in every run. It follows a layout's own validation split, groups, classes or order
/// in time, if docs/data.md says that it has them, and otherwise depends only on the size.
std::pair<DatasetPtr, DatasetPtr> hold_out(const DatasetPtr& all, double fraction);

}  // namespace snn

template <>
struct std::tuple_size<snn::Sample> : std::integral_constant<size_t, 3> {};
template <size_t kIndex>
struct std::tuple_element<kIndex, snn::Sample>
    : std::tuple_element<kIndex,
                         std::tuple<std::shared_ptr<const snn::Recording>, snn::Tensor, bool>> {};
