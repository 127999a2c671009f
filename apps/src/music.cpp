#include "snn/io/music.h"

#include <chrono>

#include "command.h"
#include "console.h"

namespace snn::app {
namespace {

double seconds_since(std::chrono::steady_clock::time_point start) {
  return std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
}

void require_library(const std::string& library) {
  if (library.empty()) throw Error("--library FILE is required");
}

class MusicLearnCommand : public Command {
 public:
  std::vector<Flag> flags() override {
    return {
        {"FOLDER", &folder_, "a folder of MIDI files, searched recursively; or one file"},
        {"--library", &library_, "the library file to create, or to add the songs to"},
        {"--beats", &beats_, "beats to keep from the start of each song (default: 38)"},
        {"--units", &units_, "neurons that encode a pitch (default: 10)"},
        {"--beats-per-quarter", &resolution_, "beats per quarter note of a melody (default: 1)"}};
  }

  Description run(const Common& common) override {
    require_library(library_);
    const auto start = std::chrono::steady_clock::now();
    Description settings = common.settings();
    if (beats_) settings["beats"] = *beats_;
    if (units_) settings["units"] = *units_;
    if (resolution_) settings["beats_per_quarter"] = *resolution_;
    MusicMemory memory = MusicMemory::open(library_, settings);
    const auto report = memory.learn_folder(folder_);
    if (report.learned > 0) memory.save(library_);
    return {{"learned", report.learned},
            {"already_known", report.already_known},
            {"skipped", std::vector<std::string>(report.skipped.begin(), report.skipped.end())},
            {"songs", memory.songs().size()},
            {"seconds", seconds_since(start)}};
  }

 private:
  std::string folder_, library_;
  std::optional<int64_t> beats_, units_, resolution_;
};

class MusicRecognizeCommand : public Command {
 public:
  std::vector<Flag> flags() override {
    return {{"QUERY", &queries_, "MIDI files"},
            {"--library", &library_, "the library file that snn music learn wrote"},
            {"--any-key", &any_key_, "recognise a tune in another key too"},
            {"--opening", &opening_, "the queries are only the first few bars"},
            {"--threshold", &threshold_, "lowest score of a match (default: 0.5)"},
            {"--top", &top_, "number of candidates to rank (default: 5)"}};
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
