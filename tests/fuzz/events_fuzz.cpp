// Every event format, IDX, YAML and JSON. The first byte picks the reader.

#include <array>

#include "config/formats/document.h"
#include "data/formats/idx.h"
#include "snn/io/recording.h"

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  constexpr std::array kNames = {"a.bin", "a.aedat", "a.dat",  "a.raw", "a.npy",
                                 "a.csv", "a.idx",   "a.yaml", "a.json"};
  if (size == 0) return 0;
  const std::string name = kNames[data[0] % kNames.size()];
  const snn::Bytes file(std::shared_ptr<const uint8_t>(data + 1, [](const uint8_t*) {}), size - 1);
  try {
    if (name == "a.idx") {
      snn::parse_idx(file);
    } else if (name == "a.yaml") {
      snn::parse_yaml(file);
    } else if (name == "a.json") {
      snn::parse_json(file);
    } else {
      snn::EventReader reader(file, name);
      while (!reader.next().empty()) {
      }
    }
  } catch (const snn::Error&) {
    return 0;  // a refusal is a correct answer
  }
  return 0;
}
