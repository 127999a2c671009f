// Learning a folder of songs into a library file.

#include "checkpoint/descriptions.h"
#include "files/file_lock.h"
#include "music/formats/midi_file.h"
#include "snn/io/music.h"

namespace snn {
namespace {

namespace fs = std::filesystem;

// A file with a song's extension counts even if it is damaged, so that it is reported.
bool is_song(const fs::path& file) {
  try {
    return has_midi_extension(file) || is_midi(FileStore().open(file));
  } catch (const FileError&) {
    return false;
  }
}

std::vector<fs::path> midi_files(const fs::path& folder) {
  if (fs::is_regular_file(folder)) return {folder};
  if (!fs::is_directory(folder)) throw FileError(folder.string(), ": no such folder");
  std::vector<fs::path> files;
  for (const auto& entry :
       fs::recursive_directory_iterator(folder, fs::directory_options::skip_permission_denied)) {
    if (!entry.is_directory() && is_song(entry.path())) files.push_back(entry.path());
  }
  if (files.empty()) throw FileError(folder.string(), ": holds no MIDI file");
  std::ranges::sort(files);
  return files;
}

std::string song_name(const fs::path& file, const fs::path& folder) {
  return file == folder ? file.filename() : file.lexically_relative(folder);
}

}  // namespace

MusicMemory MusicMemory::open(const fs::path& library, const Description& settings) {
  if (!fs::exists(library)) {
    MusicMemory empty(MusicOptions::from(settings));
    empty.origin_ = fs::absolute(library);
    return empty;
  }
  MusicMemory saved = load(library);
  MusicOptions options = saved.options();
  options.parse(settings);
  const std::string difference = first_difference(saved.options().describe(), options.describe());
  if (difference.empty()) return saved;
  throw Error(library.string(), " was made with other options (", difference,
              "); drop them, or start a new library");
}

void MusicMemory::save(const fs::path& library) const {
  const auto lock = lock_beside(library, LockedFile::IfBusy::wait);
  std::error_code absent;
  if (!fs::equivalent(library, origin_, absent)) return write(library);
  MusicMemory all = open(library, options_.describe());
  for (size_t song = 0; song < names_.size(); ++song) {
    const bool kept = song < all.names_.size() && all.names_[song] == names_[song] &&
                      all.codes_[song].equal(codes_[song]);
    const auto name = kept ? std::nullopt : all.free_name(names_[song], codes_[song]);
    if (!name) continue;
    all.names_.push_back(*name);
    all.codes_.push_back(codes_[song]);
    all.weights_.push_back(weights_[song]);
  }
  all.write(library);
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
