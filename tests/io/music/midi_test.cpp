#include "snn/io/midi.h"

#include <fstream>

#include "music/formats/midi_file.h"
#include "snn/core/error.h"
#include "support.h"

namespace snn {
namespace {

using namespace std::string_literals;

void expect_midi_index(const std::string& folder, int rows) {
  std::ifstream index(test::data(folder + "/index.csv"));
  std::string line;
  for (std::getline(index, line); std::getline(index, line); --rows) {
    if (line.ends_with('\r')) line.pop_back();
    const std::string name = line.substr(0, line.find(','));
    const Midi midi = read_midi(test::data(folder) / name);
    int64_t pitch_sum = 0;
    for (const Note& note : midi.notes) pitch_sum += note.pitch;
    const size_t last = line.rfind(',');
    EXPECT_EQ(line.substr(0, last),
              concat(name, ',', midi.format, ',', midi.tracks, ',', midi.division, ',',
                     midi.notes.size(), ',', pitch_sum, ',', midi.ticks));
    ASSERT_EQ(midi.seconds.has_value(), last + 1 < line.size()) << name;
    EXPECT_NEAR(midi.seconds.value_or(0), std::stod("0" + line.substr(last + 1)), 5.1e-4) << name;
  }
  EXPECT_EQ(rows, 0);
}

TEST(Midi, MatchesTheIndexOfFormats) {
  SNN_REQUIRE_DATA("midi_formats");
  expect_midi_index("midi_formats", 56);
}

TEST(Midi, MatchesTheNottinghamIndex) {
  SNN_REQUIRE_DATA("nottingham");
  expect_midi_index("nottingham", 2068);
}

TEST(Midi, NamesWhatIsBroken) {
  const std::string header = "MThd\0\0\0\6\0\0\0\1\0\x60"s;
  const auto parse = [](const std::string& bytes) { return parse_midi(Bytes(bytes)); };
  EXPECT_EQ(parse(header + "MTrk\0\0\0\7\0\x90\x3c\x40\x30\x3c\0"s).notes[0].end, 0.5);
  EXPECT_ERROR(parse("ID3"), FileError, "not a MIDI file");
  EXPECT_ERROR(parse(header), FileError, "0 of its 1 tracks");
  EXPECT_ERROR(parse(header + "MTrk\0\0\0\7\0\x90"s), FileError, "track 1: truncated");
  EXPECT_ERROR(parse(header + "MTrk\0\0\0\3\0\x3c\x40"s), FileError, "no status");
}

/// The ends, in quarter notes, of the notes of a track whose events are at 1 tick to the quarter.
std::vector<double> note_ends(const std::string& events) {
  const Midi midi = parse_midi(
      Bytes("MThd\0\0\0\6\0\0\0\1\0\1MTrk\0\0\0"s + static_cast<char>(events.size()) + events));
  std::vector<double> ends;
  for (const Note& note : midi.notes) ends.push_back(note.end);
  return ends;
}

TEST(Midi, NotesEndAsTheyAreHeard) {
  using testing::ElementsAre;
  const auto on = [](char delay, char pitch) { return std::string{delay, '\x90', pitch, 64}; };
  const auto off = [](char delay, char pitch) { return std::string{delay, '\x80', pitch, 0}; };
  const std::string tune = on(0, 60) + off(5, 60);
  // Struck twice and released once: pretty_midi ends both, except one that starts at that tick.
  EXPECT_THAT(note_ends(on(0, 84) + on(0, 84) + off(1, 84) + tune), ElementsAre(1, 1, 6));
  EXPECT_THAT(note_ends(on(0, 84) + on(0, 84) + on(1, 84) + off(0, 84) + off(2, 84)),
              ElementsAre(1, 1, 3));
  // Released twice: each has its own end.
  EXPECT_THAT(note_ends(on(0, 84) + on(1, 84) + off(1, 84) + off(2, 84)), ElementsAre(2, 4));
  // Never released.
  EXPECT_THAT(note_ends(on(0, 84) + on(0, 88) + on(2, 60) + off(5, 60)), ElementsAre(2, 2, 7));
  for (const char controller : {120, 121, 122, 123, 124, 125, 126, 127}) {
    const double end = controller == 121 || controller == 122 ? 3 : 1;
    for (const char status : {'\xB0', '\xB1'}) {
      EXPECT_THAT(note_ends(on(0, 84) + std::string{1, status, controller, 0} + off(2, 84)),
                  ElementsAre(status == '\xB0' ? end : 3));
    }
  }
}

TEST(Melody, FollowsTheStatedRules) {
  Midi midi;
  midi.notes = {{4, 5, 60},        {4, 5, 67},             // a chord, after silence
                {5.05, 7.1, 62},                           // late, and held for two beats
                {8.5, 8.9, 65},                            // off the beat, after a rest
                {0, 20, 40, 1, 1}, {0, 20, 99, 1, 2, 9}};  // a bass and a drum
  EXPECT_EQ(extract_melody(midi, 38), (Melody{67, 62, 62, kRest, 65}));
  EXPECT_EQ(extract_melody(midi, 4), (Melody{67, 62, 62, kRest}));
  EXPECT_EQ(extract_melody(midi, 3, 2), (Melody{67, 67, 62}));
  midi.notes = {midi.notes.back()};
  EXPECT_TRUE(extract_melody(midi, 38).empty());
}

}  // namespace
}  // namespace snn
