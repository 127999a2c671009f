#include "files/files.h"

#include <fcntl.h>
#include <libdeflate.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <cmath>
#include <fstream>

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
  for (const auto& name : names) {
    const auto found = find_named(folder, {name});
    if (found && !fs::is_directory(*found)) return *found;
  }
  if (const auto wrapper = find_named(folder, names)) {
    if (auto found = find_named(*wrapper, names)) return *std::move(found);
  }
  throw FileError(folder.string(), ": there is no ", names[0], " here; ", cure);
}

bool is_notes(const fs::path& file) {
  const std::string name = lower_case(file.stem().native());
  return name == "readme" || name == "license" || name == "licence";
}

void warn_of_strays(const fs::path& folder, const std::string& wanted,
                    const std::vector<std::string>& strays) {
  if (strays.empty()) return;
  warn_once(concat(folder.string(), ": skipped what is not ", wanted, ": ", some_of(strays)));
}

fs::path folder_of(const fs::path& path) {
  return path.has_parent_path() ? path.parent_path() : ".";
}

fs::path follow_links(fs::path path) {
  constexpr int kMostLinks = 40;  // as in Linux
  std::error_code none;
  for (int links = 0; fs::is_symlink(path, none); ++links) {
    if (links == kMostLinks) throw FileError(path.string(), ": the symbolic links form a loop");
    path = path.parent_path() / fs::read_symlink(path);
  }
  return path;
}

Bytes hold_file(const fs::path& path) {
  constexpr size_t kMostCopied = size_t{256} << 20;
  Bytes mapped = FileStore().open(path);
  if (mapped.size() > kMostCopied) return mapped;
  std::string content(mapped.size(), '\0');
  if (!std::ifstream(path, std::ios::binary).read(content.data(), std::ssize(content))) {
    throw FileError(path.string(), ": it changed while it was being read; try again");
  }
  return Bytes(std::move(content));
}

uint32_t checksum(std::string_view bytes, uint32_t before) {
  return bytes.empty() ? before : libdeflate_crc32(before, bytes.data(), bytes.size());
}

uint32_t checksum_of_ends(std::string_view bytes, size_t each) {
  if (bytes.size() <= 2 * each) return checksum(bytes);
  return checksum(bytes.substr(bytes.size() - each), checksum(bytes.substr(0, each)));
}

void expect_replaceable(const fs::path& path) {
  std::error_code none;
  if (!fs::exists(path, none)) return;
  if (!fs::is_regular_file(path, none)) {
    throw FileError(path.string(), ": cannot write: it exists and is not a regular file");
  }
  if (::access(path.c_str(), W_OK) != 0) {
    throw FileError(path.string(), ": cannot write: ", std::generic_category().message(errno));
  }
}

void copy_access(const fs::path& model, const fs::path& file) {
  constexpr auto kSameOwner = static_cast<uid_t>(-1);
  struct stat status {};
  if (::stat(model.c_str(), &status) != 0) return;
  for (const uid_t owner : {status.st_uid, kSameOwner}) {
    if (::chown(file.c_str(), owner, status.st_gid) == 0) break;
  }
  ::chmod(file.c_str(), status.st_mode & ACCESSPERMS);
}

void flush_to_disk(const fs::path& path) {
  const int descriptor = ::open(path.c_str(), O_RDONLY | O_CLOEXEC);
  if (descriptor < 0) return;
  ::fsync(descriptor);
  ::close(descriptor);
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
