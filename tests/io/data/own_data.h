#pragma once

#include <set>

#include "networks.h"
#include "snn/io/transform.h"
#include "snn/io/value.h"

namespace snn::test {

inline DatasetPtr open_data(const std::filesystem::path& path, const std::string& json,
                            Split split = Split::train) {
  return dataset_types().create(Description::parse(json), path, split);
}

inline Tensor all_values(const Dataset& data) {
  std::vector<Tensor> all;
  for (int64_t i = 0; i < data.size(); ++i) all.push_back(data.get(i).values);
  return torch::stack(all);
}

inline std::vector<std::string> class_of_each(const Dataset& data) {
  std::vector<std::string> names;
  for (int64_t i = 0; i < data.size(); ++i) names.push_back(data.classes().at(data.label(i)));
  return names;
}

inline std::string name_of_file(const Dataset& data, int64_t index) {
  return std::filesystem::path(data.origin(index)).filename();
}

inline Sample transformed(const Sample& sample, const std::string& json, int64_t draw = 0) {
  Dice dice(Random{0}, draw);
  return (*make_pipeline({Description::parse(json)})[0])(sample, dice);
}

/// What a peer gave, as tests/peers/make_own_data.py recorded it.
inline Tensor from_peer(const std::string& name) {
  return read_value(fixture("own_data/expected.safetensors")).at(name).tensor().clone();
}

inline void write_arrays(const std::filesystem::path& file,
                         const std::map<std::string, Tensor>& arrays) {
  write_value(file, Value::Dict(arrays.begin(), arrays.end()));
}

}  // namespace snn::test
