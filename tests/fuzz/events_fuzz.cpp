// Every event format, IDX, YAML and JSON. The first byte picks the reader, and the
// encoding that it is told.

#include <array>

#include "config/formats/document.h"
#include "data/formats/idx.h"
#include "snn/io/recording.h"

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  constexpr std::array kNames = {"a.bin", "a.aedat", "a.dat",  "a.raw", "a.npy", "a.csv",
                                 "a.idx", "a.yaml",  "a.json", "a.es",  "a.txt"};
  constexpr std::array kEncodings = {"dvs128", "davis", "dat1",         "dat2",
                                     "evt2",   "evt21", "evt21_legacy", "evt3"};
  if (size == 0) return 0;
  snn::set_warning_handler([](const std::string& /*message*/) {});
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
      const size_t encoding = data[0] / kNames.size();
      snn::EventHints hints{.allow_truncated = true};
      if (encoding > 0 && encoding <= kEncodings.size()) hints.encoding = kEncodings[encoding - 1];
      if (encoding > 20) hints.stream = "1";
      snn::EventReader reader(file, name, hints);
      while (!reader.next().empty()) {
      }
    }
  } catch (const snn::Error&) {
    return 0;  // a refusal is a correct answer
  }
  return 0;
}
