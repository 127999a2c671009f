#pragma once

#include <functional>
#include <string>

#include "files/array.h"
#include "snn/io/value.h"
#include "tensors/formats/pickle.h"

namespace snn::pickle {

constexpr size_t kMaxDepth = 200;

/// The memory behind tensors, as a persistent id of torch names it.
struct StorageId {
  /// Null for a type that we cannot read. A quantised storage holds plain integers.
  const ElementType* type;
  /// "FloatStorage" and so on.
  std::string_view class_name;
  std::string key;
  /// In elements; not zero only for the storage views of torch before 0.4.
  int64_t offset;
};
StorageId storage_id(const Node& persistent);

/// A pickle, and the storages that its file holds beside it.
struct File {
  Graph graph;
  const Node* root = nullptr;
  /// Returns the little-endian bytes of a storage.
  std::function<Bytes(const StorageId&)> storages;
  /// In bytes. It bounds how far shared objects may expand.
  size_t size = 0;

  /// The elements of a storage of a known type.
  Array storage(const StorageId& id) const;
};

/// The "module.name" of a global, and otherwise "".
std::string_view name_of(const Node* node);
const Node& argument(const Node& call, size_t index);

/// Whether the function of this name only puts its first argument on a device or gives it a type.
bool passes_through(std::string_view name);

/// Interprets the calls that torch, NumPy and Python's containers are pickled as. Any other
/// object becomes opaque.
Value interpret(const File& file);
/// The same for any of the file's nodes, which share one limit.
std::function<Value(const Node&)> interpreter(const File& file);

}  // namespace snn::pickle
