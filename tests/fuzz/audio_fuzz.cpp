// Audio files: our check of a WAV file's length, and libsndfile's view of our bytes.
#include "data/formats/audio_file.h"
#include "snn/core/error.h"

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  try {
    snn::parse_audio(snn::Bytes(std::string(reinterpret_cast<const char*>(data), size)));
  } catch (const snn::FileError&) {  // NOLINT(bugprone-empty-catch): a refusal is a good outcome
  }
  return 0;
}
