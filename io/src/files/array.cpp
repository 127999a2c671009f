#include "files/array.h"

#include <algorithm>
#include <array>
#include <cstring>
#include <numeric>

#include "files/byte_reader.h"

namespace snn {
namespace {

constexpr size_t kMaxRank = 64;
constexpr int64_t kMaxElements = int64_t{1} << 40;
constexpr int64_t kMaxBroadcast = int64_t{1} << 28;
constexpr size_t kPiece = 1 << 20;

constexpr auto kTypes = std::to_array<ElementType>({
    {"float32", "FloatStorage", "f4", "F32", 4},
    {"float64", "DoubleStorage", "f8", "F64", 8},
    {"float16", "HalfStorage", "f2", "F16", 2},
    {"bfloat16", "BFloat16Storage", "", "BF16", 2},
    {"int64", "LongStorage", "i8", "I64", 8},
    {"int32", "IntStorage", "i4", "I32", 4},
    {"int16", "ShortStorage", "i2", "I16", 2},
    {"int8", "CharStorage", "i1", "I8", 1},
    {"uint8", "ByteStorage", "u1", "U8", 1},
    {"uint16", "", "u2", "U16", 2},
    {"uint32", "", "u4", "U32", 4},
    {"uint64", "", "u8", "U64", 8},
    {"bool", "BoolStorage", "b1", "BOOL", 1},
    {"complex64", "ComplexFloatStorage", "c8", "C64", 8},
    {"complex128", "ComplexDoubleStorage", "c16", "", 16},
    {"float8_e4m3fn", "", "", "F8_E4M3", 1},
    {"float8_e5m2", "", "", "F8_E5M2", 1},
    {"float8_e4m3fnuz", "", "", "F8_E4M3FNUZ", 1},
    {"float8_e5m2fnuz", "", "", "F8_E5M2FNUZ", 1},
    {"float8_e8m0fnu", "", "", "F8_E8M0", 1},
});

/// Whether walking the axes in `order`, slowest first, visits consecutive elements.
bool is_packed(const Array& array, const std::vector<size_t>& order) {
  if (array.numel() == 0) return true;
  int64_t expected = 1;
  for (size_t i = order.size(); i-- > 0;) {
    const size_t axis = order[i];
    if (array.shape[axis] != 1 && array.strides[axis] != expected) return false;
    expected *= array.shape[axis];
  }
  return true;
}

std::vector<size_t> axes(const Array& array) {
  std::vector<size_t> order(array.shape.size());
  std::iota(order.begin(), order.end(), 0);
  return order;
}

template <class T>
std::vector<double> widen(const Array& array) {
  const Array packed = array.contiguous();
  std::vector<double> values(static_cast<size_t>(array.numel()));
  for (size_t i = 0; i < values.size(); ++i) {
    T value;
    std::memcpy(&value, packed.bytes.data() + i * sizeof(T), sizeof(T));
    values[i] = static_cast<double>(value);
  }
  return values;
}

}  // namespace

const ElementType* find_type(std::string_view ElementType::*format, std::string_view name) {
  for (const auto& type : kTypes) {
    if (!name.empty() && type.*format == name) return &type;
  }
  return nullptr;
}

const ElementType& type_of(const Array& array) {
  const auto* type = find_type(&ElementType::torch, array.dtype);
  if (type == nullptr) throw FileError("unsupported element type '", array.dtype, "'");
  return *type;
}

int64_t count_elements(const std::vector<int64_t>& shape) {
  if (shape.size() > kMaxRank) {
    throw FileError("a tensor has ", shape.size(), " dimensions; the limit is ", kMaxRank);
  }
  int64_t extent = 1;
  for (const int64_t size : shape) {
    if (size < 0) throw FileError("a tensor has the negative size ", size);
    if (size > kMaxElements / extent)
      throw FileError("a tensor is past the limit of 2^40 elements");
    extent *= std::max<int64_t>(size, 1);
  }
  return std::ranges::count(shape, 0) > 0 ? 0 : extent;
}

Array strided_array(const ElementType& type, std::vector<int64_t> shape,
                    std::vector<int64_t> strides, const Bytes& storage) {
  const int64_t count = count_elements(shape);
  if (strides.size() != shape.size()) throw FileError("a tensor's strides do not fit its shape");
  int64_t span = std::min<int64_t>(count, 1);
  for (size_t axis = 0; axis < shape.size(); ++axis) {
    if (strides[axis] < 0 || strides[axis] > kMaxElements / std::max<int64_t>(shape[axis] - 1, 1)) {
      throw FileError("a tensor has the invalid stride ", strides[axis]);
    }
    if (count > 0) span += (shape[axis] - 1) * strides[axis];
  }
  if (count > std::max(span, kMaxBroadcast)) {
    throw FileError("an expanded tensor is past the limit of 2^28 elements");
  }
  return {std::string(type.torch), std::move(shape), std::move(strides),
          storage.slice(0, static_cast<uint64_t>(span) * type.size)};
}

std::vector<int64_t> dense_strides(const std::vector<int64_t>& shape, bool column_major) {
  count_elements(shape);
  std::vector<int64_t> strides(shape.size());
  int64_t stride = 1;
  for (size_t i = 0; i < shape.size(); ++i) {
    const size_t axis = column_major ? i : shape.size() - 1 - i;
    strides[axis] = stride;
    stride *= std::max<int64_t>(shape[axis], 1);
  }
  return strides;
}

Array dense_array(const ElementType& type, std::vector<int64_t> shape, const Bytes& storage,
                  bool column_major) {
  auto strides = dense_strides(shape, column_major);
  return strided_array(type, std::move(shape), std::move(strides), storage);
}

void count_expansion(const Array& array, int64_t& total) {
  const auto stored = static_cast<int64_t>(array.bytes.size() / type_of(array).size);
  total += std::max<int64_t>(0, array.numel() - stored);
  if (total > kMaxBroadcast) {
    throw FileError("the file's expanded tensors are past the limit of 2^28 elements in all");
  }
}

bool is_dense(const Array& array) {
  auto order = axes(array);
  std::ranges::sort(order, [&](size_t a, size_t b) { return array.strides[a] > array.strides[b]; });
  return is_packed(array, order);
}

Bytes swap_byte_order(const ElementType& type, const Bytes& bytes) {
  const size_t width = type.torch.starts_with("complex") ? type.size / 2 : type.size;
  if (width == 1) return bytes;
  std::string copy(bytes.view());
  for (size_t i = 0; i + width <= copy.size(); i += width) std::reverse(&copy[i], &copy[i] + width);
  return Bytes(std::move(copy));
}

Value python_number(const Array& scalar) {
  if (scalar.dtype == "float16" || scalar.dtype.starts_with("complex")) return scalar;
  if (scalar.dtype.ends_with("int64")) {
    const auto whole = ByteReader(scalar.bytes).le<int64_t>();
    return whole >= 0 || scalar.dtype == "int64" ? Value(whole) : Value(scalar);
  }
  const double number = scalar.to_doubles()[0];
  if (scalar.dtype == "bool") return number != 0;
  if (scalar.dtype.starts_with("float")) return number;
  return static_cast<int64_t>(number);
}

void stream_row_major(const Array& array, const Consumer& consume) {
  if (is_packed(array, axes(array))) {
    for (size_t at = 0; at < array.bytes.size(); at += kPiece) {
      consume(array.bytes.view().substr(at, kPiece));
    }
    return;
  }
  const size_t size = type_of(array).size;
  std::vector<int64_t> index(array.shape.size());
  std::string piece;
  int64_t offset = 0;
  for (int64_t left = array.numel(); left > 0; --left) {
    piece.append(array.bytes.view().data() + static_cast<size_t>(offset) * size, size);
    if (piece.size() >= kPiece || left == 1) {
      consume(piece);
      piece.clear();
    }
    for (size_t axis = index.size(); axis-- > 0;) {
      offset += array.strides[axis];
      if (++index[axis] < array.shape[axis]) break;
      offset -= array.strides[axis] * std::exchange(index[axis], 0);
    }
  }
}

int64_t Array::numel() const { return count_elements(shape); }

Array Array::contiguous() const {
  if (is_packed(*this, axes(*this))) return *this;
  std::string packed;
  packed.reserve(static_cast<size_t>(numel()) * type_of(*this).size);
  stream_row_major(*this, [&](std::string_view piece) { packed += piece; });
  return dense_array(type_of(*this), shape, Bytes(std::move(packed)));
}

std::vector<double> Array::to_doubles() const {
  if (dtype == "float32") return widen<float>(*this);
  if (dtype == "float64") return widen<double>(*this);
  if (dtype == "int8") return widen<int8_t>(*this);
  if (dtype == "int16") return widen<int16_t>(*this);
  if (dtype == "int32") return widen<int32_t>(*this);
  if (dtype == "int64") return widen<int64_t>(*this);
  if (dtype == "uint8" || dtype == "bool") return widen<uint8_t>(*this);
  if (dtype == "uint16") return widen<uint16_t>(*this);
  if (dtype == "uint32") return widen<uint32_t>(*this);
  if (dtype == "uint64") return widen<uint64_t>(*this);
  throw FileError("expected integers, float32 or float64, found ", dtype);
}

}  // namespace snn
