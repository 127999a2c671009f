// YAML and JSON. Whatever is read must also be written, and read again as the same tree.
#include <cstdlib>

#include "config/formats/document.h"
#include "config/formats/document_writer.h"
#include "snn/core/error.h"

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  try {
    const snn::Bytes input(std::string(reinterpret_cast<const char*>(data), size));
    const auto tree = snn::parse_document(input, false).root;
    const std::string text = snn::format_yaml(tree);
    if (snn::format_yaml(snn::parse_yaml(snn::Bytes(text)).root) != text) std::abort();
  } catch (const snn::FileError&) {  // NOLINT(bugprone-empty-catch): a refusal is a good outcome
  }
  return 0;
}
