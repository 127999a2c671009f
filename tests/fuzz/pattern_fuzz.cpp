// A pattern for the names of files and, on a second line, a name.
#include "data/formats/name_pattern.h"
#include "snn/core/error.h"

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  constexpr size_t kLongestName = 255;
  const std::string input(reinterpret_cast<const char*>(data), size);
  const size_t line_end = std::min(input.find('\n'), size);
  try {
    const snn::NamePattern pattern(input.substr(0, line_end));
    const auto values = pattern.match(input.substr(line_end, kLongestName));
    if (values && values->size() != pattern.fields().size()) std::abort();
  } catch (const snn::OptionError&) {  // NOLINT(bugprone-empty-catch): a refusal is a good outcome
  }
  return 0;
}
