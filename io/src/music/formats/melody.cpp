#include <algorithm>
#include <map>
#include <utility>

#include "snn/core/error.h"
#include "snn/io/midi.h"

namespace snn {
namespace {

constexpr int kDrums = 9;
/// The tolerance for notes played off the beat, in beats.
constexpr double kSlack = 0.125;

std::vector<Note> leading_voice(const Midi& midi) {
  std::map<std::pair<int, int>, std::vector<Note>> voices;
  size_t busiest = 0;
  for (const Note& note : midi.notes) {
    if (note.channel == kDrums) continue;
    auto& voice = voices[{note.track, note.channel}];
    voice.push_back(note);
    busiest = std::max(busiest, voice.size());
  }
  std::vector<Note> leading;
  double highest = -1;
  for (auto& [key, voice] : voices) {
    double mean = 0;
    for (const Note& note : voice) mean += note.pitch / static_cast<double>(voice.size());
    if (10 * voice.size() < busiest || mean <= highest) continue;
    highest = mean;
    leading = std::move(voice);
  }
  return leading;
}

}  // namespace

Melody extract_melody(const Midi& midi, int64_t max_beats, int64_t beats_per_quarter) {
  if (max_beats < 1 || beats_per_quarter < 1) {
    throw Error("max_beats and beats_per_quarter must be at least 1");
  }
  const std::vector<Note> voice = leading_voice(midi);
  // The index of the beat that contains a time plus `shift` beats.
  const auto beat_from = [&](double quarters, double shift) {
    const double beats = (quarters - voice[0].start) * static_cast<double>(beats_per_quarter);
    return static_cast<size_t>(std::clamp(beats + shift, 0.0, static_cast<double>(max_beats)));
  };
  constexpr double kCeiling = 1 - 1e-9;
  Melody sounding;
  Melody starting;
  for (const Note& note : voice) {
    const size_t onset = beat_from(note.start, kSlack);
    if (std::cmp_equal(onset, max_beats)) break;
    const size_t end = beat_from(note.end, kCeiling - kSlack);
    const size_t length = std::max({sounding.size(), onset + 1, end});
    sounding.resize(length, -1);
    starting.resize(length, -1);
    starting[onset] = std::max(starting[onset], note.pitch);
    for (size_t beat = beat_from(note.start, kCeiling - kSlack); beat < end; ++beat) {
      sounding[beat] = std::max(sounding[beat], note.pitch);
    }
  }
  const bool goes_on =
      !voice.empty() && std::cmp_equal(beat_from(voice.back().start, kSlack), max_beats);
  Melody melody(goes_on ? static_cast<size_t>(max_beats) : sounding.size(), kRest);
  for (size_t beat = 0; beat < sounding.size(); ++beat) {
    const int pitch = sounding[beat] >= 0 ? sounding[beat] : starting[beat];
    if (pitch >= 0) melody[beat] = pitch;
  }
  return melody;
}

}  // namespace snn
