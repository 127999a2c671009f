#include "tensors/tensor_value.h"

#include <torch/types.h>

#include <algorithm>
#include <array>
#include <cstring>

namespace snn {
namespace {

template <class T>
using Named = std::pair<std::string_view, T>;

constexpr auto kDtypes = std::to_array<Named<at::ScalarType>>({
    {"float32", at::kFloat},
    {"float64", at::kDouble},
    {"float16", at::kHalf},
    {"bfloat16", at::kBFloat16},
    {"int64", at::kLong},
    {"int32", at::kInt},
    {"int16", at::kShort},
    {"int8", at::kChar},
    {"uint8", at::kByte},
    {"uint16", at::kUInt16},
    {"uint32", at::kUInt32},
    {"uint64", at::kUInt64},
    {"bool", at::kBool},
    {"complex64", at::kComplexFloat},
    {"complex128", at::kComplexDouble},
    {"float8_e4m3fn", at::kFloat8_e4m3fn},
    {"float8_e5m2", at::kFloat8_e5m2},
    {"float8_e4m3fnuz", at::kFloat8_e4m3fnuz},
    {"float8_e5m2fnuz", at::kFloat8_e5m2fnuz},
    {"float8_e8m0fnu", at::kFloat8_e8m0fnu},
});

constexpr auto kLayouts = std::to_array<Named<at::Layout>>({
    {"sparse_coo", at::kSparse},
    {"sparse_csr", at::kSparseCsr},
    {"sparse_csc", at::kSparseCsc},
    {"sparse_bsr", at::kSparseBsr},
    {"sparse_bsc", at::kSparseBsc},
});

template <class T, size_t N>
std::string name_in(const std::array<Named<T>, N>& table, T value) {
  const auto found = std::ranges::find(table, value, &Named<T>::second);
  if (found == table.end()) throw Error("tensors of type ", value, " cannot be saved");
  return std::string(found->first);
}

template <class T, size_t N>
T value_in(const std::array<Named<T>, N>& table, std::string_view name) {
  const auto found = std::ranges::find(table, name, &Named<T>::first);
  if (found == table.end()) throw FileError("unsupported tensor type '", name, "'");
  return found->second;
}

Array to_array(const at::Tensor& tensor) {
  const auto host =
      std::make_shared<at::Tensor>(tensor.detach().cpu().resolve_conj().resolve_neg());
  const size_t span = at::detail::computeStorageNbytes(host->sizes(), host->strides(),
                                                       static_cast<size_t>(host->element_size()));
  return {name_in(kDtypes, host->scalar_type()), host->sizes().vec(), host->strides().vec(),
          Bytes({host, static_cast<const uint8_t*>(host->const_data_ptr())}, span)};
}

Value::Sparse to_sparse(const at::Tensor& tensor) {
  Value::Sparse sparse{name_in(kLayouts, tensor.layout()), tensor.sizes().vec(), {}};
  if (tensor.is_sparse()) {
    sparse.parts = {to_array(tensor._indices()), to_array(tensor._values())};
  } else if (tensor.layout() == at::kSparseCsr || tensor.layout() == at::kSparseBsr) {
    sparse.parts = {to_array(tensor.crow_indices()), to_array(tensor.col_indices()),
                    to_array(tensor.values())};
  } else {
    sparse.parts = {to_array(tensor.ccol_indices()), to_array(tensor.row_indices()),
                    to_array(tensor.values())};
  }
  return sparse;
}

at::Tensor borrow(const Array& array) {
  const auto dtype = value_in(kDtypes, array.dtype);
  if (array.numel() == 0) return torch::empty(array.shape, dtype);
  const size_t size = c10::elementSize(dtype);
  if (reinterpret_cast<uintptr_t>(array.bytes.data()) % size != 0) {
    const auto aligned = torch::empty(static_cast<int64_t>(array.bytes.size() / size), dtype);
    std::memcpy(aligned.data_ptr(), array.bytes.data(), array.bytes.size());
    return aligned.as_strided(array.shape, array.strides);
  }
  // NOLINTNEXTLINE(cppcoreguidelines-pro-type-const-cast): ATen has no read-only tensors.
  auto* data = const_cast<uint8_t*>(array.bytes.data());
  return torch::from_blob(
      data, array.shape, array.strides, [owner = array.bytes](void*) {}, dtype);
}

/// The indices come from a file, so they are validated before ATen trusts them.
at::Tensor from_sparse(const Value::Sparse& sparse) {
  std::vector<at::Tensor> parts;
  for (const Array& part : sparse.parts) parts.push_back(borrow(part).contiguous().clone());
  const auto layout = value_in(kLayouts, sparse.layout);
  const auto options = parts.back().options().layout(layout);
  try {
    if (layout == at::kSparse) {
      at::_validate_sparse_coo_tensor_args(parts.at(0), parts.at(1), sparse.shape);
      return at::_sparse_coo_tensor_unsafe(parts[0], parts[1], sparse.shape, options);
    }
    at::_validate_sparse_compressed_tensor_args(parts.at(0), parts.at(1), parts.at(2), sparse.shape,
                                                layout);
    return at::_sparse_compressed_tensor_unsafe(parts[0], parts[1], parts[2], sparse.shape,
                                                options);
  } catch (const c10::Error& error) {
    throw FileError("damaged sparse tensor: ", error.what_without_backtrace());
  }
}

}  // namespace

Value::Value(const at::Tensor& tensor) {
  if (!tensor.defined()) return;
  if (tensor.layout() == at::kStrided) {
    data_ = to_array(tensor);
  } else {
    data_ = to_sparse(tensor);
  }
}

at::Tensor Value::tensor() const {
  return is<Sparse>() ? from_sparse(as<Sparse>()) : borrow(as<Array>()).clone();
}

std::string dtype_name(at::ScalarType dtype) { return name_in(kDtypes, dtype); }
at::ScalarType dtype_named(const std::string& name) { return value_in(kDtypes, name); }

at::Tensor borrow_tensor(const Value& value) {
  return value.is<Array>() ? borrow(value.as<Array>()) : value.tensor();
}

}  // namespace snn
