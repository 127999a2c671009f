// The .pt, pickle, safetensors and NumPy readers. An archive's checksums stop most mutations, so
// each input is also offered as the pickle of a sound archive.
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

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  const snn::Bytes input(std::string(reinterpret_cast<const char*>(data), size));
  exercise([&] { return snn::parse_value(input); });
  snn::ZipEntries entries = {{"archive/data.pkl", input}};
  for (int key = 0; key < 32; ++key) {
    entries.emplace_back("archive/data/" + std::to_string(key), snn::Bytes(std::string(256, '\1')));
  }
  exercise([&] { return snn::parse_pt(entries); });
  return 0;
}
