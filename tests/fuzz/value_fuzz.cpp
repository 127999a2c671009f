// The .pt, pickle, safetensors and NumPy readers, and the copy of a pickle. An archive's checksums
// stop most mutations, so each input is also offered as a record of a sound archive.
#include "tensors/formats/pickler.h"
#include "tensors/formats/python_objects.h"
#include "tensors/formats/tensor_files.h"

namespace {

template <class Parse>
void exercise(const Parse& parse) {
  try {
    for (const auto& entry : parse().tensors()) {
      if (!entry.second.template is<snn::Array>()) continue;
      const auto& array = entry.second.template as<snn::Array>();
      if (array.numel() < 4096) array.to_doubles();
    }
  } catch (const snn::FileError&) {  // NOLINT(bugprone-empty-catch): a refusal is a good outcome
  }
}

/// An archive with `content` under `name`, and storages whose names start with `prefix`.
snn::Records archive_of(const char* name, const snn::Bytes& content, const std::string& prefix) {
  snn::Records records = {{name, content}};
  for (int key = 0; key < 32; ++key) {
    records.emplace(prefix + std::to_string(key), snn::Bytes(std::string(256, '\1')));
  }
  return records;
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  const snn::Bytes input(std::string(reinterpret_cast<const char*>(data), size));
  exercise([&] { return snn::parse_value(input); });
  if (input.view().starts_with('{')) {
    const auto shard = [](const std::string& /*name*/) -> snn::Value {
      return snn::Value::Dict{{"w", snn::Array{"uint8", {1}, {1}, snn::Bytes("w")}}};
    };
    if (snn::is_shard_index(input)) exercise([&] { return snn::parse_shard_index(input, shard); });
    const auto program = archive_of("data/weights/m_config.json", input, "data/weights/weight_");
    exercise([&] { return snn::parse_exported_program(program); });
    return 0;
  }
  const auto open = [&] { return snn::open_pt(archive_of("data.pkl", input, "data/")); };
  exercise([&] { return snn::pickle::interpret(open()); });
  exercise([&] {
    snn::MemoryStore memory;
    const auto copy = memory.create("copy.pt");
    snn::pickle::copy(open(), *copy);
    copy->commit();
    return snn::read_value("copy.pt", memory);
  });
  return 0;
}
