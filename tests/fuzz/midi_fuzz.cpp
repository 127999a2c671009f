#include "music/formats/midi_file.h"
#include "snn/core/error.h"

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  try {
    const snn::Bytes input(std::string(reinterpret_cast<const char*>(data), size));
    snn::extract_melody(snn::parse_midi(input), 38, 2);
  } catch (const snn::FileError&) {  // NOLINT(bugprone-empty-catch): a refusal is a good outcome
  }
  return 0;
}
