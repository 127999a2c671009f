#include "events/class_folders.h"

#include <map>

#include "events/formats/event_formats.h"
#include "files/files.h"

namespace snn {
namespace {

namespace fs = std::filesystem;

bool has_telling_extension(const fs::path& file) {
  return has_event_extension(file) && extension_of(file) != ".txt";
}

std::string commonest_extension(const std::vector<ClassFolder>& classes) {
  std::map<std::string, std::pair<bool, int64_t>> ranks;  // known ones first, then by their count
  for (const ClassFolder& one : classes) {
    for (const fs::path& file : one.files) {
      auto& [known, count] = ranks[extension_of(file)];
      if (count++ == 0) known = has_telling_extension(file);
    }
  }
  const auto most = std::ranges::max_element(ranks, {}, [](auto& item) { return item.second; });
  return most == ranks.end() ? "" : most->first;
}

bool starts_with_events(const fs::path& file, const EventHints& hints) {
  try {
    return !EventReader(file, hints).next().empty();
  } catch (const FileError&) {
    return false;
  }
}

}  // namespace

std::vector<ClassFolder> recordings_by_class(const fs::path& root, const EventHints& hints) {
  std::vector<ClassFolder> classes;
  for (const auto& entry : list_folder(root)) {
    if (fs::is_directory(entry)) classes.push_back({entry, list_folder(entry)});
  }
  // A file of the usual kind is taken on trust. An odd one must show that it is a recording.
  const std::string usual = commonest_extension(classes);
  const auto is_recording = [&](const fs::path& file) {
    if (extension_of(file) != usual || is_notes(file))
      return has_event_extension(file) && starts_with_events(file, hints);
    return has_telling_extension(file) ||
           (fs::is_regular_file(file) &&
            event_format(file, FileStore().open(file), hints.encoding) != EventFormat::none);
  };
  std::vector<std::string> strays;
  for (ClassFolder& one : classes) {
    std::erase_if(one.files, [&](const fs::path& file) {
      if (is_recording(file)) return false;
      strays.push_back(file.lexically_relative(root));
      return true;
    });
  }
  warn_of_strays(root, "a recording", strays);
  return classes;
}

}  // namespace snn
