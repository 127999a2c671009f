#include "files/files.h"

#include <algorithm>
#include <cmath>

#include "files/text.h"

namespace snn {
namespace {

namespace fs = std::filesystem;

}  // namespace

std::string extension_of(const fs::path& path) { return lower_case(path.extension().native()); }

bool has_extension(const fs::path& path, std::initializer_list<std::string_view> extensions) {
  return std::ranges::count(extensions, extension_of(path)) > 0;
}

std::vector<fs::path> list_folder(const fs::path& folder) {
  std::error_code error;
  std::vector<std::pair<double, std::string>> names;
  for (const auto& entry : fs::directory_iterator(folder, error)) {
    std::string name = entry.path().filename();
    if (name.starts_with('.') || name == "__MACOSX") continue;
    const double number = parse_number(entry.path().stem().native()).value_or(HUGE_VAL);
    names.emplace_back(number, std::move(name));
  }
  if (error) throw FileError(folder.string(), ": cannot read the folder: ", error.message());
  std::sort(names.begin(), names.end());
  std::vector<fs::path> entries;
  entries.reserve(names.size());
  for (const auto& name : names) entries.push_back(folder / name.second);
  return entries;
}

std::optional<fs::path> find_named(const fs::path& folder, const std::vector<std::string>& names) {
  const auto entries = list_folder(folder);
  for (const auto& name : names) {
    for (const auto& entry : entries) {
      if (lower_case(entry.filename().native()) == name) return entry;
    }
  }
  return std::nullopt;
}

fs::path require_named(const fs::path& folder, const std::vector<std::string>& names,
                       const char* cure) {
  if (auto found = find_named(folder, names)) return *std::move(found);
  throw FileError(folder.string(), ": there is no ", names[0], " here; ", cure);
}

void write_file(const fs::path& path, std::string_view content) {
  const auto file = FileStore().create(path);
  file->write(content);
  file->commit();
}

void fail_at(const fs::path& place, const char* problem) {
  throw FileError(place.string() + ": " + problem);
}

}  // namespace snn
