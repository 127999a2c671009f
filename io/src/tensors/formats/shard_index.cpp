// model.safetensors.index.json and pytorch_model.bin.index.json: {"weight_map": {tensor: file}}.
#include "tensors/formats/json_header.h"
#include "tensors/formats/tensor_files.h"
#include "tensors/formats/value_tree.h"

namespace snn {

bool is_shard_index(const Bytes& file) {
  constexpr size_t kLongestMetadata = 1 << 16;
  const std::string_view start = file.view().substr(0, kLongestMetadata);
  if (!start.starts_with('{') || start.find("\"weight_map\"") == std::string_view::npos)
    return false;
  // A config could use that word too, but not as a key of its root.
  bool found = false;
  const auto look = [&](int depth, nlohmann::json::parse_event_t event,
                        const nlohmann::json& value) {
    found = found ||
            (depth == 1 && event == nlohmann::json::parse_event_t::key && value == "weight_map");
    return true;
  };
  std::ignore = nlohmann::json::parse(start, look, /*allow_exceptions=*/false);
  return found;
}

Value parse_shard_index(const Bytes& file, const std::function<Value(const std::string&)>& shard) {
  const auto places =
      with_json_header(file.view(), "index of shards", [](const nlohmann::json& index) {
        return index.at("weight_map").get<std::map<std::string, std::string>>();
      });
  std::map<std::string, std::map<std::string, Value>> shards;
  Value::Dict tensors;
  for (const auto& [name, place] : places) {
    if (place.find_first_of(std::string_view("/\0", 2)) != std::string::npos) {
      throw FileError("'", place, "' is not beside the index, so it is not opened");
    }
    const auto [opened, is_new] = shards.try_emplace(place);
    if (is_new) {
      const Value::Dict held = all_tensors(shard(place));
      opened->second.insert(held.begin(), held.end());
    }
    const auto found = opened->second.find(name);
    if (found == opened->second.end()) {
      throw FileError(place, " lacks the tensor '", name, "'; fetch the index and its files again");
    }
    tensors.emplace_back(name, found->second);
  }
  return tensors;
}

}  // namespace snn
