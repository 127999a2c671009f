#pragma once

#include <filesystem>

#include "snn/core/registry.h"
#include "snn/io/recording.h"

namespace snn {

/// One example in a pipeline: either a recording or a tensor.
struct Sample {
  std::shared_ptr<const Recording> recording;
  /// An image `[C, H, W]` or, if `timed`, frames `[T, C, H, W]`. Event counts up to 255 are uint8,
  /// and all else is float32. It may be shared, so never change it in place.
  Tensor values;
  bool timed = false;
};

/// Labelled samples, which may be read from any thread.
class Dataset {
 public:
  virtual ~Dataset() = default;
  virtual Sample get(int64_t index) const = 0;

  int64_t size() const { return std::ssize(labels_); }
  int64_t label(int64_t index) const { return labels_.at(index); }
  /// The name of each class.
  const std::vector<std::string>& classes() const { return classes_; }

 protected:
  /// Names the classes "0", "1", ..., up to `count` or the largest label.
  void number_classes(int64_t count = 0);

  std::vector<int64_t> labels_;
  std::vector<std::string> classes_;
};

using DatasetPtr = std::shared_ptr<const Dataset>;

enum class Split : uint8_t { train, test };

/// The registry of data set layouts. Each is built from a folder and a split.
///
///     auto mnist = dataset_types().create({{"type", "IDX"}}, "data/mnist", Split::train);
Registry<Dataset, const std::filesystem::path&, Split>& dataset_types();

/// Images `[N, C, H, W]` or, if `timed`, clips `[N, T, C, H, W]`, with their classes `[N]`.
DatasetPtr tensor_dataset(const Tensor& values, const Tensor& labels, bool timed);

/// The samples in one file, each with the label 0: a recording, a PNG or IDX images, an array of
/// images or clips, or a data set's `.pkl` or HDF5 file.
DatasetPtr read_samples(const std::filesystem::path& file, const EventHints& hints = {});

/// Splits a data set in two; the second has `fraction` of the samples. The choice is pseudo-random
/// and depends only on the size, so that every run holds out the same ones.
std::pair<DatasetPtr, DatasetPtr> hold_out(const DatasetPtr& all, double fraction);

}  // namespace snn
