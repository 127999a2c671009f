// Data sets that are one array of images or clips for each split.

#include <torch/types.h>

#include "data/datasets.h"
#include "data/formats/idx.h"
#include "files/array.h"
#include "files/files.h"
#include "tensors/formats/tensor_files.h"

namespace snn {
namespace {

namespace fs = std::filesystem;

struct NoDatasetOptions : Options<NoDatasetOptions> {};

class IdxDataset : public ArrayDataset {
 public:
  using Options = NoDatasetOptions;

  IdxDataset(const fs::path& folder, Split split, const Options& /*options*/)
      : ArrayDataset(read(folder, split == Split::train ? "train" : "t10k")) {}

 private:
  static ArrayDataset read(const fs::path& folder, const std::string& split) {
    const auto find = [&](const std::string& name, const std::string& kind) {
      const std::string stem = split + "-" + name;
      return require_named(
          folder, {stem + "-" + kind, stem + "-" + kind + ".gz", stem + "." + kind},
          "the folder needs the four IDX files of MNIST's layout, plain or gzipped");
    };
    const auto parse = [](const fs::path& file) {
      const Bytes bytes = hold_file(file);
      return naming(file, [&] { return parse_idx(bytes); });
    };
    const fs::path file = find("images", "idx3-ubyte");
    const Array images = parse(file), labels = parse(find("labels", "idx1-ubyte"));
    return naming(folder,
                  [&] { return ArrayDataset(images, to_labels(labels.to_doubles()), file); });
  }
};

// A pickled pair of clips [N, T, 2, H, W] and labels.
ArrayDataset unpickle_clips(const fs::path& file) {
  const Bytes bytes = hold_file(file);
  return naming(file, [&] {
    const Value contents = parse_value(bytes);
    const auto& pair = contents.as<Value::List>();
    if (pair.size() != 2 || pair[0].as<Array>().shape.size() != 5) {
      throw FileError("expected a pair of clips [N, T, C, H, W] and their labels");
    }
    if (pair[1].is<Array>()) {
      return ArrayDataset(pair[0].as<Array>(), to_labels(pair[1].as<Array>().to_doubles()), file);
    }
    std::vector<double> labels;
    for (const Value& label : pair[1].as<Value::List>()) labels.push_back(label.as<int64_t>());
    return ArrayDataset(pair[0].as<Array>(), to_labels(labels), file);
  });
}

class RgbGesture : public ArrayDataset {
 public:
  using Options = NoDatasetOptions;

  RgbGesture(const fs::path& folder, Split split, const Options& /*options*/)
      : ArrayDataset(unpickle_clips(
            require_named(folder, {split == Split::train ? "train.pkl" : "val.pkl"},
                          "RGB-Gesture's train.pkl and val.pkl come from BIDL's preparation"))) {
    classes_ = {"clap",
                "left wave",
                "right wave",
                "left arm clockwise",
                "left arm counter-clockwise",
                "right arm clockwise",
                "right arm counter-clockwise",
                "arm roll",
                "drums",
                "guitar",
                "other"};
    number_classes();
  }
};

SNN_REGISTER(dataset_types(), IdxDataset, "IDX", "MNIST's four files, plain or gzipped");
SNN_REGISTER(dataset_types(), RgbGesture, "RGBGesture", "BIDL's train.pkl and val.pkl");

}  // namespace

ArrayDataset::ArrayDataset(const Array& values, std::optional<std::vector<int64_t>> labels,
                           fs::path file)
    : values_(values.contiguous()), file_(std::move(file)) {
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

DatasetPtr read_pickled_clips(const fs::path& file) {
  return std::make_shared<ArrayDataset>(unpickle_clips(file));
}

}  // namespace snn
