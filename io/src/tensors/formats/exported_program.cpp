// The archive of torch.export.save. A JSON file describes each weight, whose memory is a record of
// its own. Older versions of torch put a whole .pt file in the archive instead.
#include "files/byte_reader.h"
#include "tensors/formats/json_header.h"
#include "tensors/formats/python_objects.h"
#include "tensors/formats/tensor_files.h"
#include "tensors/formats/value_tree.h"

namespace snn {
namespace {

/// By the numbers of torch's export schema.
const ElementType* exported_type(int64_t code) {
  static const std::map<int64_t, std::string_view> names = {{1, "uint8"},
                                                            {2, "int8"},
                                                            {3, "int16"},
                                                            {4, "int32"},
                                                            {5, "int64"},
                                                            {6, "float16"},
                                                            {7, "float32"},
                                                            {8, "float64"},
                                                            {10, "complex64"},
                                                            {11, "complex128"},
                                                            {12, "bool"},
                                                            {13, "bfloat16"},
                                                            {28, "uint16"},
                                                            {29, "float8_e4m3fn"},
                                                            {30, "float8_e5m2"},
                                                            {31, "float8_e4m3fnuz"},
                                                            {32, "float8_e5m2fnuz"},
                                                            {33, "float8_e8m0fnu"},
                                                            {34, "uint32"},
                                                            {35, "uint64"}};
  return names.contains(code) ? find_type(&ElementType::torch, names.at(code)) : nullptr;
}

std::vector<int64_t> exported_sizes(const nlohmann::json& list) {
  std::vector<int64_t> sizes;
  for (const auto& size : list) sizes.push_back(header_integer(size.at("as_int")));
  return sizes;
}

Value exported_tensor(const nlohmann::json& facts, const Bytes& memory) {
  const int64_t code = header_integer(facts.at("dtype"));
  const ElementType* type = exported_type(code);
  if (type == nullptr) return unreadable_tensor(concat("export type ", code));
  const auto shape = exported_sizes(facts.at("sizes"));
  if (memory.size() == 0 && count_elements(shape) > 0) return unreadable_tensor("no data");
  ByteReader in(memory);
  if (count_elements(shape) > 0) {
    in.skip(count_elements({header_integer(facts.at("storage_offset").at("as_int"))}) * type->size);
  }
  return strided_array(*type, shape, exported_sizes(facts.at("strides")), in.take(in.remaining()));
}

Value::Dict embedded_tensors(const Bytes& file) {
  if (file.size() == 0) return {};
  return all_tensors(pickle::interpret(open_pt(records_of(read_zip(file)))));
}

/// The tensors that the JSON file `config` lists, whose records are in `folder`.
Value::Dict listed_tensors(const Bytes& config, const std::string& folder, const Records& records) {
  return with_json_header(config.view(), "list of weights", [&](const nlohmann::json& list) {
    Value::Dict tensors;
    for (const auto& item : list.at("config").items()) {
      const nlohmann::json& entry = item.value();
      if (entry.at("tensor_meta").is_null()) continue;  // an object that is no tensor
      const auto record = records.find(folder + entry.at("path_name").get<std::string>());
      naming("tensor '" + item.key() + "'", [&] {
        if (record == records.end()) throw FileError("its data is missing");
        tensors.emplace_back(item.key(),
                             entry.at("use_pickle").get<bool>()
                                 ? unreadable_tensor("a subclass")
                                 : exported_tensor(entry.at("tensor_meta"), record->second));
      });
    }
    return tensors;
  });
}

}  // namespace

bool is_exported_program(const Records& records) {
  return records.contains("archive_format") || records.contains("serialized_state_dict.pt");
}

Value parse_exported_program(const Records& records) {
  const auto is_program = [](const auto& record) { return record.first.starts_with("models/"); };
  if (std::ranges::count_if(records, is_program) > 1) {
    throw FileError("it holds several programs; save the one to read with torch.export.save");
  }
  Value::Dict tensors;
  for (const auto& [folder, oldest] : {std::pair{"data/weights/", "serialized_state_dict.pt"},
                                       {"data/constants/", "serialized_constants.pt"}}) {
    for (const auto& [name, content] : records) {
      Value::Dict found;
      if (name == oldest || (name.starts_with(folder) && name.ends_with(".pt"))) {
        found = embedded_tensors(content);
      } else if (name.starts_with(folder) && name.ends_with("_config.json")) {
        found = listed_tensors(content, folder, records);
      }
      std::ranges::move(found, std::back_inserter(tensors));
    }
  }
  for (int64_t expanded = 0; const auto& [name, tensor] : tensors) {
    if (tensor.is<Array>()) count_expansion(tensor.as<Array>(), expanded);
  }
  return tensors;
}

}  // namespace snn
