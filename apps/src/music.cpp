#include "snn/io/music.h"

#include <chrono>

#include "checkpoint/descriptions.h"
#include "command.h"
#include "console.h"
#include "files/files.h"
#include "music/formats/midi_file.h"

namespace snn::app {
namespace {

namespace fs = std::filesystem;

double seconds_since(std::chrono::steady_clock::time_point start) {
  return std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
}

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

void require_library(const std::string& library) {
  if (library.empty()) throw Error("--library FILE is required");
}

class MusicLearnCommand : public Command {
 public:
  std::vector<Flag> flags() override {
    return {{"FOLDER", &folder_, "of MIDI files, searched to any depth; or one file"},
            {"--library", &library_, "the file to make, or to add the songs to"},
            {"--beats", &beats_, "how much of each song is kept (38)"},
            {"--units", &units_, "neurons that code a pitch (10)"},
            {"--beats-per-quarter", &resolution_, "resolution of a melody (1)"}};
  }

  Description run(const Common& common) override {
    require_library(library_);
    const auto start = std::chrono::steady_clock::now();
    MusicMemory memory = open_library(common);
    int64_t learned = 0;
    int64_t known = 0;
    Description skipped = Description::array();
    for (const fs::path& file : midi_files(folder_)) {
      try {
        ++(memory.learn(song_name(file, folder_), memory.melody_of(file)) ? learned : known);
      } catch (const FileError& error) {
        warn(concat("skipped ", error.what()));
        skipped.push_back(file.string());
      }
    }
    if (learned + known == 0) throw FileError(folder_, ": none of its songs could be learned");
    if (learned > 0) memory.save(library_);
    return {{"learned", learned},
            {"already_known", known},
            {"skipped", skipped},
            {"songs", memory.songs().size()},
            {"seconds", seconds_since(start)}};
  }

 private:
  MusicMemory open_library(const Common& common) const {
    std::optional<MusicMemory> saved;
    if (fs::exists(library_)) saved = MusicMemory::load(library_);
    MusicOptions options = saved ? saved->options() : MusicOptions();
    options.parse(common.settings());
    if (beats_) options.beats(*beats_);
    if (units_) options.units(*units_);
    if (resolution_) options.beats_per_quarter(*resolution_);
    if (!saved) return MusicMemory(options);
    const std::string difference =
        first_difference(saved->options().describe(), options.describe());
    if (difference.empty()) return *saved;
    throw Error(library_, " was made with other options (", difference,
                "); drop them, or start a new library");
  }

  std::string folder_, library_;
  std::optional<int64_t> beats_, units_, resolution_;
};

class MusicRecognizeCommand : public Command {
 public:
  std::vector<Flag> flags() override {
    return {{"QUERY", &queries_, "MIDI files"},
            {"--library", &library_, "what snn music learn made"},
            {"--any-key", &any_key_, "recognise a tune in another key too"},
            {"--opening", &opening_, "the queries are only the first few bars"},
            {"--threshold", &threshold_, "lowest score of a match (0.5)"},
            {"--top", &top_, "candidates to rank (5)"}};
  }

  Description run(const Common& common) override {
    require_library(library_);
    auto options = RecognitionOptions::from(common.settings());
    if (any_key_) options.any_key(true);
    if (opening_) options.opening(true);
    if (threshold_) options.threshold(*threshold_);
    if (top_) options.top(*top_);
    MusicMemory memory = MusicMemory::load(library_);
    std::vector<Melody> melodies;
    melodies.reserve(queries_.size());
    for (const std::string& query : queries_) melodies.push_back(memory.melody_of(query));
    const auto start = std::chrono::steady_clock::now();
    Description matches = Description::array();
    for (size_t i = 0; i < queries_.size(); ++i) {
      matches.push_back(verdict(queries_[i], memory.recognize(melodies[i], options)));
    }
    return {{"matches", matches}, {"seconds", seconds_since(start)}};
  }

  void print(const Description& result, std::ostream& out) const override {
    for (const auto& match : result["matches"]) {
      out << match["query"].get<std::string>() << ": ";
      out << (match["song"].is_null() ? "no match" : match["song"].get<std::string>());
      for (const auto& tie : match["ties"]) out << ", tied with " << tie.get<std::string>();
      out << '\n';
      for (const auto& candidate : match["ranking"]) {
        out << "  " << fixed(candidate["score"], 2) << "  " << candidate["song"].get<std::string>();
        if (candidate["transposition"] != 0)
          out << "  (query moved by " << candidate["transposition"] << " semitones)";
        out << '\n';
      }
    }
  }

 private:
  static Description verdict(const std::string& query, const std::vector<SongMatch>& ranking) {
    const bool found = !ranking.empty() && ranking[0].recognized;
    Description match = {{"query", query},
                         {"song", found ? Description(ranking[0].song) : Description()},
                         {"score", ranking.empty() ? 0 : ranking[0].score},
                         {"ties", Description::array()},
                         {"ranking", Description::array()}};
    for (const SongMatch& candidate : ranking) {
      if (found && &candidate != ranking.data() && candidate.score == ranking[0].score) {
        match["ties"].push_back(candidate.song);
      }
      match["ranking"].push_back({{"song", candidate.song},
                                  {"score", candidate.score},
                                  {"transposition", candidate.transposition}});
    }
    return match;
  }

  std::vector<std::string> queries_;
  std::string library_;
  bool any_key_ = false, opening_ = false;
  std::optional<double> threshold_;
  std::optional<int64_t> top_;
};

}  // namespace

SNN_COMMAND(MusicLearnCommand, "music learn", "Learn a folder of MIDI songs in one pass",
            "snn music learn tunes/ --library tunes.pt");
SNN_COMMAND(MusicRecognizeCommand, "music recognize", "Name the songs that MIDI files play",
            "snn music recognize --library tunes.pt query.mid\n"
            "snn music recognize --library tunes.pt --any-key --opening hummed.mid");

}  // namespace snn::app
