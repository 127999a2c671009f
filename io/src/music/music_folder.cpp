// Learning a folder of songs into a library file.

#include "checkpoint/descriptions.h"
#include "music/formats/midi_file.h"
#include "snn/io/music.h"

namespace snn {
namespace {

namespace fs = std::filesystem;

std::vector<fs::path> midi_files(const fs::path& folder) {
  if (fs::is_regular_file(folder)) return {folder};
  if (!fs::is_directory(folder)) throw FileError(folder.string(), ": no such folder");
  std::vector<fs::path> files;
  for (const auto& entry :
       fs::recursive_directory_iterator(folder, fs::directory_options::skip_permission_denied)) {
    if (!entry.is_directory() && has_midi_extension(entry.path())) files.push_back(entry.path());
  }
  if (files.empty())
    throw FileError(folder.string(), ": holds no .mid, .midi, .rmi, .kar or .smf file");
  std::ranges::sort(files);
  return files;
}

/// A name in valid UTF-8, whatever the file system gave.
std::string song_name(const fs::path& file, const fs::path& folder) {
  const Description name =
      (file == folder ? file.filename() : file.lexically_relative(folder)).string();
  return Description::parse(name.dump(-1, ' ', false, Description::error_handler_t::replace));
}

}  // namespace

MusicMemory MusicMemory::open(const fs::path& library, const Description& settings) {
  if (!fs::exists(library)) return MusicMemory(MusicOptions::from(settings));
  MusicMemory saved = load(library);
  MusicOptions options = saved.options();
  options.parse(settings);
  const std::string difference = first_difference(saved.options().describe(), options.describe());
  if (difference.empty()) return saved;
  throw Error(library.string(), " was made with other options (", difference,
              "); drop them, or start a new library");
}

MusicMemory::FolderReport MusicMemory::learn_folder(const fs::path& folder) {
  FolderReport report;
  for (const fs::path& file : midi_files(folder)) {
    try {
      ++(learn(song_name(file, folder), melody_of(file)) ? report.learned : report.already_known);
    } catch (const FileError& error) {
      warn_once(concat("skipped ", error.what()));
      report.skipped.push_back(file);
    }
  }
  if (report.learned + report.already_known == 0) {
    throw FileError(folder.string(), ": none of its songs could be learned");
  }
  return report;
}

}  // namespace snn
