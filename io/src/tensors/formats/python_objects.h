#pragma once

#include <functional>
#include <string>

#include "files/array.h"
#include "snn/io/value.h"
#include "tensors/formats/pickle.h"

namespace snn::pickle {

/// The memory behind tensors, as a persistent id of torch names it.
struct StorageId {
  /// Null for a type that we cannot read, such as a quantised one.
  const ElementType* type;
  std::string key;
  /// In elements; not zero only for the storage views of torch before 0.4.
  int64_t offset;
};
StorageId storage_id(const Node& persistent);

/// Returns the little-endian bytes of a storage.
using Storages = std::function<Bytes(const StorageId&)>;

/// Interprets the calls that torch, NumPy and Python's containers are pickled as. Any other
/// object becomes opaque. `file_size` bounds how far shared objects may expand.
Value interpret(const Node& root, const Storages& storages, size_t file_size);

}  // namespace snn::pickle
