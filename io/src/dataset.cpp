#include "snn/io/dataset.h"

#include <torch/types.h>

#include <numeric>

#include "datasets.h"
#include "formats/array.h"
#include "formats/byte_reader.h"
#include "formats/hdf5_file.h"
#include "formats/idx.h"
#include "formats/png_file.h"
#include "formats/text.h"

namespace snn {
namespace {

namespace fs = std::filesystem;

class Subset : public Dataset {
 public:
  Subset(DatasetPtr all, const std::vector<bool>& marks, bool wanted) : all_(std::move(all)) {
    classes_ = all_->classes();
    for (int64_t i = 0; i < all_->size(); ++i) {
      if (marks[i] != wanted) continue;
      indices_.push_back(i);
      labels_.push_back(all_->label(i));
    }
  }
  Sample get(int64_t index) const override { return all_->get(indices_.at(index)); }

 private:
  DatasetPtr all_;
  std::vector<int64_t> indices_;
};

class TensorDataset : public Dataset {
 public:
  TensorDataset(const Tensor& values, const Tensor& labels, bool timed)
      : values_(values.to(at::kCPU, values.dtype() == at::kByte ? at::kByte : at::kFloat)),
        timed_(timed) {
    if (values.dim() < (timed ? 3 : 2) || labels.sizes() != values.sizes().slice(0, 1)) {
      throw ShapeError("expected samples [N, ", timed ? "T, " : "", "...] and labels [N], got ",
                       values.sizes(), " and ", labels.sizes());
    }
    labels_ = to_labels(Value(labels).as<Array>().to_doubles());
    number_classes();
  }
  Sample get(int64_t index) const override { return {nullptr, values_[index], timed_}; }

 private:
  Tensor values_;
  bool timed_;
};

class SingleRecording : public Dataset {
 public:
  explicit SingleRecording(Recording recording)
      : recording_(std::make_shared<Recording>(std::move(recording))) {
    labels_ = {0};
  }
  Sample get(int64_t /*index*/) const override { return {recording_}; }

 private:
  std::shared_ptr<const Recording> recording_;
};

// A .npy or .npz file of one array that is no table of events.
std::optional<Array> find_pictures(const fs::path& file) {
  const auto arrays = read_value(file).tensors();
  if (arrays.size() != 1) return std::nullopt;
  Array array = arrays[0].second.as<Array>().contiguous();
  const size_t rank = array.shape.size();
  if (rank < 2 || (rank == 2 && array.shape[1] == 4)) return std::nullopt;
  if (rank == 2 || rank == 4) array.shape.insert(array.shape.begin(), 1);  // one image or clip
  array.strides = dense_strides(array.shape);
  return array;
}

}  // namespace

void Dataset::number_classes(int64_t count) {
  for (const int64_t label : labels_) count = std::max(count, label + 1);
  while (std::ssize(classes_) < count) classes_.push_back(std::to_string(classes_.size()));
}

Registry<Dataset, const fs::path&, Split>& dataset_types() {
  static Registry<Dataset, const fs::path&, Split> registry;
  return registry;
}

ArrayDataset::ArrayDataset(const Array& values, std::optional<std::vector<int64_t>> labels)
    : values_(values.contiguous()) {
  auto& shape = values_.shape;
  if (shape.size() < 3 || shape.size() > 5 || values_.numel() == 0) {
    throw FileError("expected images [N, H, W] or clips [N, T, C, H, W], found ",
                    c10::IntArrayRef(shape));
  }
  if (shape.size() == 3) shape.insert(shape.begin() + 1, 1);
  labels_ = labels ? std::move(*labels) : std::vector<int64_t>(shape[0], 0);
  if (size() != shape[0])
    throw FileError("there are ", shape[0], " samples, but ", size(), " labels");
  number_classes();
}

Sample ArrayDataset::get(int64_t index) const {
  const std::vector<int64_t> shape(values_.shape.begin() + 1, values_.shape.end());
  const size_t bytes = values_.bytes.size() / size();
  const Bytes row = values_.bytes.slice(index * bytes, bytes);
  const bool timed = shape.size() == 4, small = values_.dtype == "uint8";
  if (small && !timed) {
    Tensor image = at::empty(shape, at::kFloat);
    float* pixels = image.data_ptr<float>();
    const uint8_t* levels = row.data();
    for (size_t i = 0; i < bytes; ++i) pixels[i] = static_cast<float>(levels[i]) / 255;
    return {nullptr, image};
  }
  const Tensor values = Value(dense_array(type_of(values_), shape, row)).tensor();
  return {nullptr, small ? values : values.to(at::kFloat), timed};
}

DatasetPtr tensor_dataset(const Tensor& values, const Tensor& labels, bool timed) {
  return std::make_shared<TensorDataset>(values, labels, timed);
}

DatasetPtr read_samples(const fs::path& file, const EventHints& hints) {
  const Bytes bytes = FileStore().open(file);
  const std::string extension = extension_of(file);
  if (is_hdf5(bytes)) return read_hdf5_recordings(file);
  if (extension == ".pkl") return read_pickled_clips(file);
  std::optional<Array> pictures;
  if (extension == ".npy" || extension == ".npz") pictures = find_pictures(file);
  if (!has_event_extension(file) && is_idx(bytes)) {
    pictures = naming(file, [&] { return parse_idx(bytes); });
  }
  if (is_png(bytes)) pictures = naming(file, [&] { return parse_png(bytes); });
  if (!pictures) return std::make_shared<SingleRecording>(read_recording(file, hints));
  return naming(file, [&] { return std::make_shared<ArrayDataset>(*pictures, std::nullopt); });
}

std::vector<int64_t> shuffled(int64_t size, Random random, int64_t round) {
  std::vector<int64_t> order(size);
  std::iota(order.begin(), order.end(), 0);
  for (int64_t i = size - 1; i > 0; --i) {
    const RandomBits bits = random.bits(round, 0, i);
    std::swap(order[i], order[(uint64_t{bits.word[1]} << 32 | bits.word[0]) % (i + 1)]);
  }
  return order;
}

std::vector<bool> held_out(int64_t size, double fraction) {
  if (!(fraction >= 0 && fraction <= 1)) throw Error("cannot hold out a fraction of ", fraction);
  const auto order = shuffled(size, Random{0}, 0);
  std::vector<bool> marks(size);
  for (int64_t i = 0; i < std::llround(fraction * size); ++i) marks[order[i]] = true;
  return marks;
}

std::pair<DatasetPtr, DatasetPtr> hold_out(const DatasetPtr& all, double fraction) {
  const auto marks = held_out(all->size(), fraction);
  return {std::make_shared<Subset>(all, marks, false), std::make_shared<Subset>(all, marks, true)};
}

DatasetPtr at_most(const DatasetPtr& all, int64_t count) {
  if (count >= all->size()) return all;
  return hold_out(all, static_cast<double>(count) / all->size()).second;
}

std::vector<int64_t> to_labels(const std::vector<double>& numbers) {
  constexpr double kMaxLabel = (1 << 14) - 1;
  for (const double label : numbers) {
    if (!(label >= 0 && label <= kMaxLabel) || label != std::floor(label)) {
      throw FileError("a label must be a whole number from 0 to ", kMaxLabel, ", not ", label);
    }
  }
  return {numbers.begin(), numbers.end()};
}

std::vector<fs::path> list_folder(const fs::path& folder) {
  std::error_code error;
  std::vector<fs::path> entries;
  for (const auto& entry : fs::directory_iterator(folder, error)) {
    const std::string name = entry.path().filename();
    if (!name.starts_with('.') && name != "__MACOSX") entries.push_back(entry.path());
  }
  if (error) throw FileError(folder.string(), ": cannot read the folder: ", error.message());
  std::ranges::sort(entries, {}, [](const fs::path& path) {
    return std::pair(parse_number(path.stem().native()).value_or(HUGE_VAL), path.native());
  });
  return entries;
}

std::optional<fs::path> find_named(const fs::path& folder, const std::vector<std::string>& names) {
  const auto entries = list_folder(folder);
  for (const auto& name : names) {
    for (const auto& entry : entries) {
      if (lower_case(entry.filename().native()) == name) return entry;
    }
  }
  return std::nullopt;
}

fs::path require_named(const fs::path& folder, const std::vector<std::string>& names,
                       const char* cure) {
  if (auto found = find_named(folder, names)) return *found;
  throw FileError(folder.string(), ": there is no ", names[0], " here; ", cure);
}

}  // namespace snn
