#pragma once

#include "snn/io/dataset.h"

namespace snn {

/// An array in a file, which is read along its first axis.
struct StoredArray {
  std::filesystem::path file;
  /// Its dotted key; "" for the only thing in a file.
  std::string name;
  /// The rows. A single number is one.
  int64_t size = 0;
  /// Of the first row. Those of a list of arrays may differ.
  Shape shape = {};
  /// Null for an array of `texts`.
  std::function<Tensor(int64_t)> row = {};
  std::vector<std::string> texts = {};
  /// All rows at once; null if that is no faster than one by one.
  std::function<Tensor()> all = {};

  Tensor whole() const;
  /// "data.npz, x_train"
  std::string label() const { return file.string() + (name.empty() ? "" : ", " + name); }
};

bool has_array_extension(const std::filesystem::path& file);

/// The arrays in a NumPy, torch, pickle, safetensors or HDF5 file. With `hold`, small ones are read
/// into memory. Others stay in the file, unless that has them compressed in a `.npz` archive.
std::vector<StoredArray> arrays_in(const std::filesystem::path& file, bool hold);

}  // namespace snn
