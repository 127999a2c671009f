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
