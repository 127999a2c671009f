#pragma once

#include <cstdint>
#include <filesystem>
#include <optional>
#include <vector>

namespace snn {

struct Note {
  /// In quarter notes from the start of its track.
  double start = 0, end = 0;
  int pitch = 0, velocity = 0;
  /// Both count from 0, so General MIDI's drums are on channel 9.
  int track = 0, channel = 0;
};

/// A standard MIDI file.
struct Midi {
  int format = 0, tracks = 0;
  /// As stored: ticks per quarter note or, with the top bit set, SMPTE frames and ticks per frame.
  int division = 0;
  /// Track by track, in the order of their starts.
  std::vector<Note> notes;
  /// The length of the longest track.
  int64_t ticks = 0;
  /// Unset in format 2, whose tracks are independent pieces.
  std::optional<double> seconds;
};

/// Reads formats 0, 1 and 2, bare or in a RIFF wrapper, of up to 64 MiB.
Midi read_midi(const std::filesystem::path& path);

/// A pitch from 0 to 127, or `kRest`, for each beat.
using Melody = std::vector<int>;
inline constexpr int kRest = 128;

/// The first `max_beats` beats of the tune, from its first note on; empty if there are only drums.
///
/// - The tune is the voice (a channel of a track) of the highest mean pitch, among those that have
///   at least a tenth as many notes as the busiest. Drums are left out.
/// - A beat takes the highest note that sounds an eighth of the way into it; failing that, the
///   highest that starts in its first seven eighths; failing that, it is a rest.
Melody extract_melody(const Midi& midi, int64_t max_beats, int64_t beats_per_quarter = 1);

}  // namespace snn
