#include "config/formats/document.h"

#include "files/files.h"
#include "files/text.h"

namespace snn {

int Document::line_of(std::vector<std::string> path) const {
  for (; !path.empty(); path.pop_back()) {
    if (const auto found = lines.find(path); found != lines.end()) return found->second;
  }
  return 0;
}

Bytes document_text(const Bytes& file, size_t limit) {
  if (file.size() > limit) throw FileError("larger than the limit of ", limit >> 20, " MB");
  return decode_text(file);
}

Document parse_document(const Bytes& file, bool named_json) {
  const Bytes text = document_text(file, Document::kMaxBytes);
  const auto first = trim(text.view()).substr(0, 1);
  if (first != "{" && first != "[" && first != "/") return parse_yaml(text);
  try {
    return parse_json(text);
  } catch (const FileError&) {
    if (named_json) throw;
  }
  return parse_yaml(text);  // which may start with a bracket too
}

Document read_document(const std::filesystem::path& path) {
  const Bytes file = FileStore().open(path);
  return naming(path, [&] { return parse_document(file, extension_of(path) == ".json"); });
}

}  // namespace snn
