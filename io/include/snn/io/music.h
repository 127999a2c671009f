#pragma once

#include <filesystem>

#include "snn/io/midi.h"
#include "snn/learning/stdp.h"

namespace snn {

struct MusicOptions : Options<MusicOptions> {
  Option<int64_t> beats{this, "beats", 38, "beats to keep from the start of a song",
                        between(8, 1024)};
  Option<int64_t> units{this, "units", 10, "neurons that encode a pitch; half of them fire",
                        between(10, 24)};
  Option<int64_t> beats_per_quarter{this, "beats_per_quarter", 1,
                                    "beats per quarter note of a melody", between(1, 96)};
};

struct RecognitionOptions : Options<RecognitionOptions> {
  Option<double> threshold{this, "threshold", 0.5,
                           "lowest score of a match; it rises past 100 songs, and for short tunes",
                           between(0, 1)};
  Option<bool> any_key{this, "any_key", false,
                       "also try the query up to an octave higher and lower"};
  Option<bool> opening{this, "opening", false, "score only as many beats as the query has"};
  Option<int64_t> top{this, "top", 5, "number of candidates to rank, besides ties for first place",
                      at_least(1)};
};

struct SongMatch {
  std::string song;
  /// The fraction of the query's beats from which the song's chain predicted its own next beat.
  double score;
  /// The semitones that were added to the query.
  int64_t transposition;
  /// Whether the score reaches the threshold.
  bool recognized;
};

/// One-shot sequence memory. Each song has a chain of spiking populations, one for each beat, and
/// Hebb's rule stores each transition from a beat's code word to the next in a single pass.
///
///     MusicMemory memory;
///     memory.learn("reel", memory.melody_of("reel.mid"));
///     auto matches = memory.recognize(memory.melody_of("hummed.mid"));
class MusicMemory {
 public:
  /// Shorter melodies are refused; those between this and `beats` are padded with silence.
  static constexpr int64_t kFewestBeats = 8;

  explicit MusicMemory(MusicOptions options = {});
  static MusicMemory load(const std::filesystem::path& library);
  /// Loads `library` if it exists, and otherwise starts an empty memory. `settings` has some of the
  /// `MusicOptions`; an existing library must have been made with the same values.
  static MusicMemory open(const std::filesystem::path& library,
                          const Description& settings = Description::object());
  /// If others have added songs to the library that this memory was opened or loaded from, the file
  /// keeps those too.
  void save(const std::filesystem::path& library) const;

  /// The melody of a MIDI file, by this memory's options.
  Melody melody_of(const std::filesystem::path& file) const;

  /// Adds a song without touching the others. Returns false if it has that melody under that name.
  bool learn(const std::string& name, const Melody& melody);

  struct FolderReport {
    int64_t learned = 0, already_known = 0;
    std::vector<std::filesystem::path> skipped = {};
  };
  /// Learns the MIDI files at any depth of a folder, each named by its relative path; or one file.
  /// A file that cannot be read is skipped with a warning, but it is an error if all are.
  FolderReport learn_folder(const std::filesystem::path& folder);

  /// The best candidates, best first. There is no match unless the first is `recognized`.
  std::vector<SongMatch> recognize(const Melody& query, const RecognitionOptions& options = {});

  const std::vector<std::string>& songs() const { return names_; }
  const MusicOptions& options() const { return options_; }

 private:
  Tensor code_words(const Melody& melody, int64_t transposition) const;
  /// The name under which a song would be added; none if it has that melody under that name.
  std::optional<std::string> free_name(const std::string& name, const Tensor& words) const;
  void write(const std::filesystem::path& library) const;
  void build_teacher();
  void build_chains();

  MusicOptions options_;
  std::filesystem::path origin_;
  Tensor code_book_;
  std::vector<std::string> names_;
  /// For each song: `[beats, units]` and `[beats - 1, units, units]`.
  std::vector<Tensor> codes_, weights_;

  /// The one plastic chain, through which each song passes.
  Network teacher_ = nullptr;
  std::vector<std::shared_ptr<Hebb>> rules_;
  /// For each transition, that layer of all the songs side by side, and what it should predict.
  std::vector<Layer> layers_;
  Tensor expected_;
};

}  // namespace snn
