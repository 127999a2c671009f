#pragma once

#include <functional>
#include <string_view>
#include <vector>

#include "snn/io/value.h"

namespace snn {

/// An element type and its name in each format; empty where a format lacks it.
struct ElementType {
  std::string_view torch, storage, numpy, safetensors;
  size_t size;
};

/// The type that one format calls `name`, or null: `find_type(&ElementType::numpy, "f4")`.
const ElementType* find_type(std::string_view ElementType::*format, std::string_view name);
const ElementType& type_of(const Array& array);

/// The product of `shape`, which is checked against the limits on rank and size.
int64_t count_elements(const std::vector<int64_t>& shape);

std::vector<int64_t> dense_strides(const std::vector<int64_t>& shape, bool column_major = false);

/// A view of `storage` from its first byte, checked to lie inside it.
Array strided_array(const ElementType& type, std::vector<int64_t> shape,
                    std::vector<int64_t> strides, const Bytes& storage);
Array dense_array(const ElementType& type, std::vector<int64_t> shape, const Bytes& storage,
                  bool column_major = false);

/// Adds the elements that overlapping strides make out of fewer stored ones to a file's `total`,
/// which is checked against the limit.
void count_expansion(const Array& array, int64_t& total);

/// Whether the elements fill `bytes` once each, in any order of the axes.
bool is_dense(const Array& array);

/// `bytes` with each number of type `type` in the other byte order.
Bytes swap_byte_order(const ElementType& type, const Bytes& bytes);

/// A NumPy scalar as Python's own number, if there is one that holds it exactly; else as it is.
Value python_number(const Array& scalar);

using Consumer = std::function<void(std::string_view)>;

/// Hands over the elements in row-major order, a bounded piece at a time.
void stream_row_major(const Array& array, const Consumer& consume);

}  // namespace snn
