// A 64-bit header size, a JSON header {name: {dtype, shape, data_offsets}}, then row-major data.
#include <algorithm>
#include <nlohmann/json.hpp>

#include "files/array.h"
#include "files/byte_reader.h"
#include "tensors/formats/tensor_files.h"

namespace snn {
namespace {

constexpr uint64_t kMaxSafetensorsHeader = 100'000'000;
constexpr int64_t kMaxSafetensorsValues = 1 << 22;

std::vector<int64_t> header_integers(const nlohmann::json& list) {
  if (!list.is_array() || !std::ranges::all_of(list, &nlohmann::json::is_number_integer)) {
    throw FileError("damaged header: expected a list of integers");
  }
  return list.get<std::vector<int64_t>>();
}

Array safetensors_array(const nlohmann::json& entry, const Bytes& data) {
  const auto dtype = entry.at("dtype").get<std::string>();
  const auto* type = find_type(&ElementType::safetensors, dtype);
  if (type == nullptr) throw FileError("unsupported element type '", dtype, "'");
  const auto range = header_integers(entry.at("data_offsets"));
  if (range.size() != 2 || range[0] < 0 || range[1] < range[0]) throw FileError("bad data_offsets");
  const Bytes bytes =
      data.slice(static_cast<uint64_t>(range[0]), static_cast<uint64_t>(range[1] - range[0]));
  Array array = dense_array(*type, header_integers(entry.at("shape")), bytes);
  if (array.bytes.size() != bytes.size()) throw FileError("its shape and data_offsets disagree");
  return array;
}

}  // namespace

Value parse_safetensors(const Bytes& file) {
  ByteReader in(file);
  const auto size = in.le<uint64_t>();
  if (size > kMaxSafetensorsHeader)
    throw FileError("the safetensors header is past the limit of 100 MB");
  const auto text = in.text(size);
  // Each value costs tens of bytes once it is parsed.
  const auto opens_value = [](char c) { return c == '[' || c == '{' || c == ','; };
  if (std::ranges::count_if(text, opens_value) > kMaxSafetensorsValues) {
    throw FileError("the safetensors header is past the limit of ", kMaxSafetensorsValues,
                    " values");
  }
  const Bytes data = in.take(in.remaining());
  Value::Dict tensors;
  try {
    const auto header = nlohmann::json::parse(text);
    for (const auto& item : header.items()) {
      if (item.key() == "__metadata__") continue;
      naming("tensor '" + item.key() + "'",
             [&] { tensors.emplace_back(item.key(), safetensors_array(item.value(), data)); });
    }
  } catch (const nlohmann::json::exception& error) {
    throw FileError("damaged safetensors header: ", error.what());
  }
  return tensors;
}

void write_safetensors(Writer& out, const Value::Dict& tensors) {
  std::vector<std::pair<std::string, const Array*>> arrays;
  for (const auto& [name, tensor] : tensors) {
    if (!tensor.is<Array>() || type_of(tensor.as<Array>()).safetensors.empty()) {
      throw FileError("safetensors cannot hold '", name, "', which is sparse or complex128; ",
                      "write a .pt file instead");
    }
    arrays.emplace_back(name, &tensor.as<Array>());
  }
  // The widest types go first, which aligns every tensor although the format allows no gaps.
  std::ranges::stable_sort(arrays, std::greater(), [](auto& a) { return type_of(*a.second).size; });
  nlohmann::json header = {{"__metadata__", {{"format", "pt"}}}};
  uint64_t offset = 0;
  for (const auto& [name, array] : arrays) {
    if (header.contains(name)) throw FileError("two tensors are named '", name, "'");
    const ElementType& type = type_of(*array);
    const uint64_t end = offset + static_cast<uint64_t>(array->numel()) * type.size;
    header[name] = {
        {"dtype", type.safetensors}, {"shape", array->shape}, {"data_offsets", {offset, end}}};
    offset = end;
  }
  std::string text = header.dump(-1, ' ', false, nlohmann::json::error_handler_t::replace);
  text.append(-text.size() % 8, ' ');
  std::string size;
  append_le<uint64_t>(size, text.size());
  out.write(size + text);
  for (const auto& entry : arrays) {
    stream_row_major(*entry.second, [&](std::string_view piece) { out.write(piece); });
  }
}

}  // namespace snn
