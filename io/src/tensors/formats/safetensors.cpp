// A 64-bit header size, a JSON header {name: {dtype, shape, data_offsets}}, then row-major data.
#include <algorithm>

#include "files/array.h"
#include "files/byte_reader.h"
#include "tensors/formats/json_header.h"
#include "tensors/formats/tensor_files.h"
#include "tensors/formats/value_tree.h"

namespace snn {
namespace {

constexpr const char* kSafetensorsHeader = "safetensors header";
constexpr const char* kMetadataKey = "__metadata__";

/// From the first byte of a tensor to the one after its last.
using ByteRange = std::pair<uint64_t, uint64_t>;

std::vector<int64_t> header_integers(const nlohmann::json& list) {
  if (!list.is_array()) throw FileError("damaged header: expected a list of integers");
  std::vector<int64_t> numbers;
  for (const auto& number : list) numbers.push_back(header_integer(number));
  return numbers;
}

ByteRange byte_range(const nlohmann::json& entry) {
  const auto range = header_integers(entry.at("data_offsets"));
  if (range.size() != 2 || range[0] < 0 || range[1] < range[0]) throw FileError("bad data_offsets");
  return {range[0], range[1]};
}

Value safetensors_array(const nlohmann::json& entry, const Bytes& bytes) {
  const auto dtype = entry.at("dtype").get<std::string>();
  const auto* type = find_type(&ElementType::safetensors, dtype);
  if (type == nullptr) return unreadable_tensor(dtype);
  Array array = dense_array(*type, header_integers(entry.at("shape")), bytes);
  if (array.bytes.size() != bytes.size()) throw FileError("its shape and data_offsets disagree");
  return array;
}

/// The format has no checksum, but every byte of the data must belong to exactly one tensor.
void check_coverage(std::vector<ByteRange> ranges, uint64_t size) {
  std::ranges::sort(ranges);
  ranges.emplace_back(size, size);
  for (uint64_t covered = 0; const auto& [first, last] : ranges) {
    if (first != covered) {
      throw FileError("damaged: byte ", std::min(first, covered), " of its data belongs to ",
                      first < covered ? "two tensors" : "no tensor", "; fetch or save it again");
    }
    covered = last;
  }
}

}  // namespace

bool is_safetensors(const Bytes& file) {
  return file.size() > 8 && file.view().substr(4, 5) == std::string_view("\0\0\0\0{", 5);
}

Value parse_safetensors(const Bytes& file) {
  ByteReader in(file);
  const auto text = in.text(in.le<uint64_t>());
  const Bytes data = in.take(in.remaining());
  return with_json_header(text, kSafetensorsHeader, [&](const nlohmann::json& header) {
    Value::Dict tensors;
    std::vector<ByteRange> ranges;
    for (const auto& item : header.items()) {
      if (item.key() == kMetadataKey) continue;
      naming("tensor '" + item.key() + "'", [&] {
        const auto [first, last] = ranges.emplace_back(byte_range(item.value()));
        tensors.emplace_back(item.key(),
                             safetensors_array(item.value(), data.slice(first, last - first)));
      });
    }
    check_coverage(std::move(ranges), data.size());
    return tensors;
  });
}

Metadata safetensors_metadata(const Bytes& file) {
  ByteReader in(file);
  const auto text = in.text(in.le<uint64_t>());
  return with_json_header(text, kSafetensorsHeader, [](const nlohmann::json& header) {
    const auto found = header.find(kMetadataKey);
    return found == header.end() || found->is_null() ? Metadata() : found->get<Metadata>();
  });
}

void write_safetensors(Writer& out, const Value::Dict& tensors, const Metadata& metadata) {
  check_tensor_names(tensors, "safetensors");
  std::vector<std::pair<std::string, const Array*>> arrays;
  for (const auto& [name, tensor] : tensors) {
    if (!tensor.is<Array>() || type_of(tensor.as<Array>()).safetensors.empty()) {
      throw FileError("safetensors cannot hold '", name, "', which is sparse or complex128; ",
                      "write a .pt file instead");
    }
    if (name == kMetadataKey) {
      throw FileError("safetensors reserves the name '", name, "'; write a .pt file instead");
    }
    arrays.emplace_back(name, &tensor.as<Array>());
  }
  // The widest types go first, which aligns every tensor although the format allows no gaps.
  std::ranges::stable_sort(arrays, std::greater(), [](auto& a) { return type_of(*a.second).size; });
  nlohmann::json header = {{kMetadataKey, metadata}};
  uint64_t offset = 0;
  for (const auto& [name, array] : arrays) {
    const ElementType& type = type_of(*array);
    const uint64_t end = offset + static_cast<uint64_t>(array->numel()) * type.size;
    header[name] = {
        {"dtype", type.safetensors}, {"shape", array->shape}, {"data_offsets", {offset, end}}};
    offset = end;
  }
  std::string text = header.dump();
  text.append(-text.size() % 8, ' ');
  std::string size;
  append_le<uint64_t>(size, text.size());
  out.write(size + text);
  for (const auto& entry : arrays) {
    stream_row_major(*entry.second, [&](std::string_view piece) { out.write(piece); });
  }
}

}  // namespace snn
