#pragma once

#include <concepts>
#include <cstdint>
#include <filesystem>
#include <string>
#include <string_view>
#include <utility>
#include <variant>
#include <vector>

#include "snn/core/error.h"
#include "snn/io/store.h"

namespace at {
class Tensor;
}

namespace snn {

/// A tensor as a file holds it: typed, strided, little-endian bytes.
struct Array {
  /// The name that torch uses: "float32", "bfloat16", "int64", "bool" and so on.
  std::string dtype;
  std::vector<int64_t> shape;
  /// Counted in elements, not bytes.
  std::vector<int64_t> strides;
  /// From the first element to the last. It need not be aligned.
  Bytes bytes;
  /// Written by `write_value` for torch; no reader sets it.
  bool requires_grad = false;

  int64_t numel() const;
  /// The same values in row-major order, copied only if they are not in it.
  Array contiguous() const;
  /// The values in row-major order, from an array of booleans, integers, float32 or float64.
  std::vector<double> to_doubles() const;
};

/// What a `.pt`, pickle, safetensors or NumPy file holds: a tree of Python's plain values with
/// tensors among its leaves.
///
/// ```
/// auto file = snn::read_value("best.pth");
/// int64_t epoch = file.at("epoch").as<int64_t>();
/// torch::Tensor weight = file.at("state_dict").at("fc.weight").tensor();
/// ```
class Value {
 public:
  /// A list, tuple or set.
  using List = std::vector<Value>;
  /// A dictionary, in its order. Keys of other types are spelt as text: 0 becomes "0".
  using Dict = std::vector<std::pair<std::string, Value>>;
  /// A sparse tensor. `parts` are its index arrays and then its values.
  struct Sparse {
    std::string layout;
    std::vector<int64_t> shape;
    std::vector<Array> parts;
  };
  /// Stands in for an object of an unknown class, whose code is never run.
  struct Opaque {
    std::string type;
    Dict fields;
  };

  /// Python's `None`.
  Value() = default;
  Value(bool value) : data_(value) {}
  template <std::integral T>
  Value(T value) : data_(static_cast<int64_t>(value)) {}
  Value(double value) : data_(value) {}
  Value(std::string value) : data_(std::move(value)) {}
  Value(const char* value) : data_(std::string(value)) {}
  Value(Bytes value) : data_(std::move(value)) {}
  Value(List value) : data_(std::move(value)) {}
  Value(Dict value) : data_(std::move(value)) {}
  Value(Array value) : data_(std::move(value)) {}
  Value(Sparse value) : data_(std::move(value)) {}
  Value(Opaque value) : data_(std::move(value)) {}
  /// Shares the memory of a CPU tensor, and copies any other. An undefined tensor is `None`.
  Value(const at::Tensor& tensor);

  template <class T>
  bool is() const {
    return std::holds_alternative<T>(data_);
  }
  bool is_none() const { return is<std::monostate>(); }
  bool is_tensor() const { return is<Array>() || is<Sparse>(); }

  /// The content, or a `FileError` that says what was found in its place.
  template <class T>
  const T& as() const {
    if (!is<T>()) throw FileError("expected ", Value(T{}).kind(), ", found ", kind());
    return std::get<T>(data_);
  }
  /// "a dictionary", "a tensor" and so on.
  std::string kind() const;

  /// The entry of a dictionary or the field of an object; null if there is none.
  const Value* find(std::string_view key) const;
  /// The same, but a missing key is an error.
  const Value& at(std::string_view key) const;

  /// A CPU tensor that belongs to the caller.
  at::Tensor tensor() const;
  /// Every tensor in the tree, under its dotted path: "state_dict.fc.weight", "moments.0".
  Dict tensors() const;

 private:
  std::variant<std::monostate, bool, int64_t, double, std::string, Bytes, List, Dict, Array, Sparse,
               Opaque>
      data_;
};

/// Reads a `.pt` file of any age, a TorchScript or `torch.export` archive, a pickle, a safetensors,
/// `.npy` or `.npz` file, or an index of such files, told apart by content. Checksums are verified
/// and nothing is executed. A pickled module becomes its state dictionary, and a NumPy record array
/// a dictionary of its columns.
/// Arrays refer to the mapped file until `tensor()` copies them.
Value read_value(const std::filesystem::path& path);
Value read_value(const std::filesystem::path& path, Store& store);

/// Writes atomically, streaming from the tensors. The extension picks the format: `.npy` takes one
/// tensor, `.safetensors` and `.npz` take the tree's `tensors()`, and any other gives a `.pt` file
/// that default `torch.load` opens.
void write_value(const std::filesystem::path& path, const Value& value);
void write_value(const std::filesystem::path& path, const Value& value, Store& store);

}  // namespace snn
