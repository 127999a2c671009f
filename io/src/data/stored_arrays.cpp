#include "data/stored_arrays.h"

#include <torch/types.h>

#include "dotted.h"
#include "files/array.h"
#include "files/files.h"
#include "files/hdf5_file.h"
#include "tensors/formats/tensor_files.h"

namespace snn {
namespace {

namespace fs = std::filesystem;

Tensor real_tensor(const Value& value) {
  const Tensor tensor = value.tensor().to_dense().detach();
  if (tensor.is_complex())
    throw FileError("the numbers are complex; store their parts as channels");
  return tensor;
}

StoredArray stored_tensor(const Tensor& values) {
  return {.size = values.size(0),
          .shape = values.sizes().slice(1),
          .row = [values](int64_t i) { return values[i]; },
          .all = [values] { return values; }};
}

StoredArray stored_dense(const Array& given) {
  Array array = given.contiguous();
  if (array.shape.empty()) array.shape = array.strides = {1};
  const std::vector<int64_t> shape(array.shape.begin() + 1, array.shape.end());
  const size_t bytes = count_elements(shape) * type_of(array).size;
  return {.size = array.shape[0],
          .shape = c10::IntArrayRef(shape),
          .row =
              [=](int64_t i) {
                return real_tensor(
                    dense_array(type_of(array), shape, array.bytes.slice(i * bytes, bytes)));
              },
          .all = [array] { return real_tensor(array); }};
}

std::optional<double> plain_number(const Value& value) {
  if (value.is<int64_t>()) return value.as<int64_t>();
  if (value.is<bool>()) return value.as<bool>();
  return value.is<double>() ? std::optional(value.as<double>()) : std::nullopt;
}

// A list of texts, numbers or arrays.
std::optional<StoredArray> stored_list(const Value::List& items) {
  if (std::ranges::all_of(items, &Value::is<std::string>)) {
    StoredArray array{.size = std::ssize(items)};
    for (const Value& item : items) array.texts.push_back(item.as<std::string>());
    return array;
  }
  if (std::ranges::all_of(items,
                          [](const Value& item) { return plain_number(item).has_value(); })) {
    std::vector<double> numbers;
    for (const Value& item : items) numbers.push_back(*plain_number(item));
    return stored_tensor(at::tensor(numbers, at::kDouble));
  }
  if (!std::ranges::all_of(items, &Value::is_tensor)) return std::nullopt;
  return StoredArray{.size = std::ssize(items),
                     .shape = real_tensor(items[0]).sizes(),
                     .row = [items](int64_t i) { return real_tensor(items.at(i)); }};
}

void collect_arrays(const Value& value, const std::string& name, std::vector<StoredArray>& found) {
  const auto add = [&](StoredArray array) {
    array.name = name;
    found.push_back(std::move(array));
  };
  const auto is_pair = [](const Value& item) {
    return item.is<Value::List>() && item.as<Value::List>().size() == 2;
  };
  if (value.is<Array>()) return add(stored_dense(value.as<Array>()));
  if (value.is_tensor()) return add(stored_tensor(real_tensor(value)));
  if (value.is<Value::Dict>()) {
    for (const auto& [key, child] : value.as<Value::Dict>())
      collect_arrays(child, join_path(name, key), found);
  } else if (value.is<Value::Opaque>()) {  // NumPy's texts, or an object such as a TensorDataset
    for (const auto& [key, child] : value.as<Value::Opaque>().fields)
      collect_arrays(child, key == "texts" ? name : join_path(name, key), found);
  } else if (is_pair(value) && value.as<Value::List>()[0].is_tensor()) {
    collect_arrays(value.as<Value::List>()[0], join_path(name, "x"), found);
    collect_arrays(value.as<Value::List>()[1], join_path(name, "y"), found);
  } else if (value.is<Value::List>() && !value.as<Value::List>().empty()) {
    const auto& items = value.as<Value::List>();
    if (auto array = stored_list(items)) return add(*std::move(array));
    if (!std::ranges::all_of(items, is_pair)) return;
    if (items.size() <= 3) {  // a pair (x, y) for each split, as Keras has them
      for (size_t k = 0; k < items.size(); ++k)
        collect_arrays(items[k],
                       join_path(name, k == 0                  ? "train"
                                       : k + 1 == items.size() ? "test"
                                                               : "val"),
                       found);
      return;
    }
    for (const int side : {0, 1}) {  // a pair for each sample
      Value::List column;
      for (const Value& item : items) column.push_back(item.as<Value::List>()[side]);
      collect_arrays(column, join_path(name, side == 0 ? "x" : "y"), found);
    }
  } else if (plain_number(value) || value.is<std::string>()) {
    add(*stored_list({value}));
  }
}

StoredArray stored_hdf5(const Hdf5Node& node, const fs::path& file, bool hold) {
  constexpr int64_t kMostHeld = int64_t{1} << 26, kBlock = int64_t{1} << 22;
  if (node.is_text()) {
    auto texts = node.texts();
    return {.size = std::ssize(texts), .texts = std::move(texts)};
  }
  if (node.shape().size() < 2) return stored_tensor(at::tensor(node.numbers(), at::kDouble));
  const int64_t size = node.shape()[0];
  const Shape shape = c10::IntArrayRef(node.shape()).slice(1);
  const auto rows = [=](int64_t first, int64_t count) {
    return at::tensor(naming(file, [&] { return node.rows(first, count); }), at::kFloat)
        .view(shape.after({count}));
  };
  if (!hold || count_elements(node.shape()) > kMostHeld) {
    return {.size = size, .shape = shape, .row = [rows](int64_t i) { return rows(i, 1)[0]; }};
  }
  const Tensor values = at::empty(node.shape(), at::kFloat);
  const int64_t step = 1 + kBlock / std::max<int64_t>(shape.numel(), 1);
  for (int64_t first = 0; first < size; first += step)
    values.slice(0, first, first + step).copy_(rows(first, std::min(step, size - first)));
  return stored_tensor(values);
}

void collect_hdf5(const Hdf5Node& group, const std::string& path, const fs::path& file, bool hold,
                  std::vector<StoredArray>& found) {
  constexpr int kMaxDepth = 4;
  for (const std::string& name : group.names()) {
    if (group.is_link(name)) continue;
    const Hdf5Node node = group[name];
    if (node.is_group()) {
      if (std::ranges::count(node.path(), '/') < kMaxDepth)
        collect_hdf5(node, join_path(path, name), file, hold, found);
    } else if (node.fields().empty()) {
      found.push_back(stored_hdf5(node, file, hold));
      found.back().name = join_path(path, name);
    }
  }
}

}  // namespace

Tensor StoredArray::whole() const {
  if (all) return all();
  std::vector<Tensor> rows;
  for (int64_t i = 0; i < size; ++i) {
    rows.push_back(row(i));
    if (rows[i].sizes() == rows[0].sizes()) continue;
    throw FileError(label(), ", row ", i, ": has the shape ", rows[i].sizes(),
                    ", but the first has ", rows[0].sizes());
  }
  return at::stack(rows);
}

bool has_array_extension(const fs::path& file) {
  return has_extension(file, {".npy", ".npz", ".pt", ".pth", ".pkl", ".pickle", ".safetensors",
                              ".h5", ".hdf5", ".hdf"});
}

std::vector<StoredArray> arrays_in(const fs::path& file, bool hold) {
  const Bytes bytes = hold ? hold_file(file) : FileStore().open(file);
  std::vector<StoredArray> found;
  naming(file, [&] {
    if (is_hdf5(bytes)) return collect_hdf5(Hdf5Node(file), "", file, hold, found);
    collect_arrays(parse_value(bytes), "", found);
  });
  for (StoredArray& array : found) array.file = file;
  return found;
}

}  // namespace snn
