// Each format's own rules, on bytes that are put together by hand from its specification.

#include "events/formats/event_formats.h"

#include <torch/types.h>

#include "io/events/event_bytes.h"
#include "snn/io/dataset.h"
#include "snn/io/inspect.h"
#include "snn/io/value.h"
#include "support.h"

namespace snn::test {
namespace {

using namespace std::string_literals;

std::pair<int64_t, int64_t> width_and_height(const std::string& bytes) {
  const Sensor sensor = EventReader(Bytes(bytes), "a").sensor();
  return {sensor.width, sensor.height};
}

std::string jaer_event(uint32_t address, uint32_t t) {
  return words_of({__builtin_bswap32(address), __builtin_bswap32(t)});
}

const std::string kDavisEvent = jaer_event(200 << 22 | 300 << 12 | 1 << 11, 1136);
const std::string kDvs128Event = jaer_event(100 << 8 | 7 << 1 | 1, 5);

TEST(Aedat, WithoutAChipTheAddressesTellTheCamera) {
  const std::string header = "#!AER-DAT2.0\r\n# Timestamps tick is 1 us\r\n";
  const std::string top_left = jaer_event(3 << 12, 9), frame = jaer_event(1U << 31 | 9 << 22, 2);
  EXPECT_EQ(decode_events("a.aedat", header + frame + top_left + kDavisEvent),
            (EventList{{9, 3, 0, 0}, {1136, 300, 200, 1}}));
  EXPECT_EQ(decode_events("a.aedat", header + kDvs128Event + frame), (EventList{{5, 7, 100, 1}}));
  EXPECT_EQ(decode_events("a.aedat", header + top_left, {.encoding = "davis"}),
            (EventList{{9, 3, 0, 0}}));
}

TEST(Aedat, AChipThatDoesNotFitIsRefused) {
  const std::string wrong = "#!AER-DAT2.0\r\n# AEChip: retina.DVS128\r\n" + kDavisEvent;
  EXPECT_ERROR(decode_events("a.aedat", wrong), FileError, "'encoding' to davis");
  EXPECT_EQ(decode_events("a.aedat", wrong, {.encoding = "davis"}),
            (EventList{{1136, 300, 200, 1}}));
  EXPECT_ERROR(decode_events("a.aedat", "#!AER-DAT2.0\r\n# AEChip: MultiDAVIS346BCameraChip\r\n"),
               FileError, "only single");
  EXPECT_ERROR(decode_events("a.aedat", wrong, {.encoding = "evt2"}), FileError, "this is AEDAT");
  EXPECT_ERROR(decode_events("a.aedat", wrong, {.encoding = "davies"}), OptionError,
               "did you mean 'davis'");
}

TEST(Aedat, OlderVersionsAndOtherTicks) {
  const std::string event = kDvs128Event.substr(2);
  EXPECT_EQ(decode_events("a.dat", "#!AER-DAT1.0\r\n" + event), (EventList{{5, 7, 100, 1}}));
  EXPECT_ERROR(decode_events("a.aedat", event), FileError, "AEDAT 1.0 without a header");
  EXPECT_EQ(decode_events("a.dat", event, {.encoding = "dvs128"}), (EventList{{5, 7, 100, 1}}));
  EXPECT_EQ(decode_events("a", "#!AER-DAT2.0\r\n# Timestamps tick is 10 us\r\n" + kDvs128Event),
            (EventList{{50, 7, 100, 1}}));
}

TEST(Aedat, Version3KeepsItsCamerasApart) {
  const auto packet = [](uint32_t source, uint32_t t) {
    return words_of<uint32_t>({source << 16 | 1, 8, 4, 1, 1, 1, 1, 5 << 17 | 6 << 2 | 3, t});
  };
  const std::string sources = "#Source 1: File\r\n#-Source 1: DVS128\r\n#Source 2: DAVIS346B\r\n";
  const std::string file =
      "#!AER-DAT3.1\r\n" + sources + "#!END-HEADER\r\n" + packet(1, 7) + packet(2, 8);
  constexpr int64_t kOverflow = int64_t{1} << 31;
  const Warnings warnings;
  EXPECT_EQ(decode_events("a", file, {.stream = "2"}), (EventList{{kOverflow + 8, 5, 6, 1}}));
  EXPECT_EQ(decode_events("a", "#!AER-DAT3.0\r\n" + packet(1, 7)),
            (EventList{{kOverflow + 7, 5, 6, 1}}));
  EXPECT_EQ(warnings.text(), "");
  EXPECT_EQ(decode_events("a", file), (EventList{{kOverflow + 7, 5, 6, 1}}));
  EXPECT_THAT(warnings.text(), testing::HasSubstr("option 'stream'"));
  EXPECT_EQ(width_and_height(file).first, 128);
  EXPECT_ERROR(decode_events("a", file, {.stream = "3"}), FileError, "no events in stream 3");
}

TEST(Prophesee, DatVersionsPackAddressesDifferently) {
  const auto old = words_of<uint32_t>({1144, 1 << 17 | 200 << 9 | 300});
  const auto current = words_of<uint32_t>({1144, 1 << 28 | 200 << 14 | 300});
  const EventList event = {{1144, 300, 200, 1}};
  EXPECT_EQ(decode_events("a.dat", "% Version 1\n\x0C\x08" + old), event);
  EXPECT_EQ(decode_events("a.dat", "% Version 2\n% format EVT3\n\x0C\x08" + current), event);
  EXPECT_EQ(decode_events("a.dat", "% Date 2017\n\0\x08"s + current), event);
  EXPECT_ERROR(decode_events("a.dat", "% Date 2017\n\0\x08"s + old), FileError, "dat1 or dat2");
  EXPECT_EQ(decode_events("a.dat", "% Date 2017\n\0\x08"s + old, {.encoding = "dat1"}), event);
  EXPECT_EQ(decode_events("a.dat", old, {.encoding = "dat1"}), event);
  EXPECT_EQ(decode_events("a.dat", "% Version 2\n% T0 1000\n\x0C\x08" + current)[0].t, 2144);
}

constexpr uint32_t kEvt2Time = 8U << 28 | 100, kEvt2Event = 1 << 28 | 5 << 22 | 64 << 11 | 9;

TEST(Prophesee, EventsBeforeTheFirstTimeAreDropped) {
  EXPECT_EQ(decode_events("a.raw", "% evt 2.0\n" + words_of({kEvt2Event, kEvt2Time, kEvt2Event})),
            (EventList{{6405, 64, 9, 1}}));
  // Neither is an event with no row yet, or a mask with no column.
  const auto evt3 = words_of<uint16_t>({0x0001, 0x2001, 0x8002, 0x2002, 0x0003, 0x4001, 0x2804});
  EXPECT_EQ(decode_events("a.raw", "% evt 3.0\n" + evt3), (EventList{{8192, 4, 3, 1}}));
  EXPECT_ERROR(decode_events("a.raw", "% evt 2.0\n" + words_of({kEvt2Event})), FileError,
               "no word gives the time");
}

TEST(Prophesee, WhatAHeaderSaysOrLeavesOpen) {
  const auto words = words_of({kEvt2Time, kEvt2Event});
  const EventList event = {{6405, 64, 9, 1}};
  EXPECT_EQ(decode_events("a.raw", "% system_ID 21\n" + words), event);
  EXPECT_EQ(width_and_height("% system_ID 21\n" + words), std::pair(640L, 480L));
  EXPECT_EQ(decode_events("a.raw", "% system_ID 48\n% evt 2.0\n" + words), event);
  EXPECT_EQ(width_and_height("% system_ID 48\n% evt 2.0\n" + words), std::pair(1280L, 720L));
  EXPECT_EQ(decode_events("a.raw", "% evt 2.0\n% t0 1000\n" + words)[0].t, 7405);
  EXPECT_ERROR(decode_events("a.raw", "% system_ID 99\n" + words), FileError, "option 'encoding'");
  EXPECT_EQ(decode_events("a.raw", words, {.encoding = "evt2"}), event);
  EXPECT_ERROR(decode_events("a.raw", "% format EVT4\n" + words), FileError,
               "'evt4' is not supported");
  const auto two_sizes = "% format EVT2;width=99;height=99\n% geometry 80x80\n" + words;
  EXPECT_ERROR(decode_events("a.raw", two_sizes), FileError, "option 'sensor'");
  EXPECT_EQ(decode_events("a.raw", two_sizes, {.sensor = {80, 80}}), event);
}

TEST(Prophesee, Evt21InEitherOrderOfItsHalves) {
  const auto little = words_of({0U, kEvt2Time, 0x80000005, kEvt2Event});
  const auto legacy = words_of({kEvt2Time, 0U, kEvt2Event, 0x80000005});
  for (const std::string& file : {"% format EVT21;endianness=little\n% end\n" + little,
                                  "% format EVT21\n% endianness legacy\n" + legacy,
                                  "% evt 2.1\n" + little, "% evt 2.1\n" + legacy}) {
    EXPECT_EQ(decode_events("a.raw", file),
              (EventList{{6405, 64, 9, 1}, {6405, 66, 9, 1}, {6405, 95, 9, 1}}));
  }
  EXPECT_ERROR(decode_events("a.raw", "% evt 2.1\n" + little + legacy), FileError, "evt21_legacy");
}

TEST(Prophesee, Evt3DropsRowsOutsideTheSensorAndMeasurementsOfBrightness) {
  const auto file =
      "% format EVT3;height=4;width=32\n% end\n" +
      words_of<uint16_t>({0x8000, 0x0004, 0x2001, 0x3000, 0x4FFF, 0x0003, 0x2002, 0x1002, 0x2003});
  const Warnings warnings;
  EXPECT_EQ(decode_events("a.raw", file), (EventList{{0, 2, 3, 0}}));
  EXPECT_THAT(warnings.text(), testing::HasSubstr("dropped"));
  EXPECT_EQ(decode_events("a.raw", file, {.sensor = {32, 5}}).size(), 14U);
}

TEST(Prophesee, Evt3TimeNeverUnwindsAndMayCarry) {
  const auto gap = words_of<uint16_t>({0x8FFF, 0x8000, 0x8F00, 0x0001, 0x2001});
  EXPECT_EQ(decode_events("a.raw", "% evt 3.0\n" + gap), (EventList{{0x1F00000, 1, 1, 0}}));
  const auto expelliarmus = words_of<uint16_t>({0x0007, 0x8002, 0x6F00, 0x2001, 0x6030, 0x2002});
  EXPECT_EQ(decode_events("a.raw", "% evt 3.0 \n" + expelliarmus),
            (EventList{{0x2F00, 1, 7, 0}, {0x3030, 2, 7, 0}}));
}

std::string event_stream(char type, const std::string& events) {
  return "Event Stream\2\0\0"s + type + words_of<uint16_t>({320, 240}) + events;
}

TEST(EventStream, FromADvsOrAnAtis) {
  const auto place = words_of<uint16_t>({300, 9});
  const std::string dvs = event_stream(1, "\x07" + place + "\xFF\xFE\xFF\x02" + place);
  EXPECT_EQ(decode_events("a.es", dvs), (EventList{{3, 300, 230, 1}, {258, 300, 230, 0}}));
  EXPECT_EQ(width_and_height(dvs), std::pair(320L, 240L));
  EXPECT_EQ(decode_events("a.es", event_stream(2, "\x0B" + place + "\xFE\xFC\x06" + place)),
            (EventList{{129, 300, 230, 1}}));
  EXPECT_EQ(
      decode_events("a.es", event_stream(1, std::string(10'000, '\xFF') + "\x01" + place))[0].t,
      1'270'000);
  EXPECT_ERROR(decode_events("a.es", dvs + "\1\1"), FileError, "cut off in mid-event");
  EXPECT_ERROR(decode_events("a.es", event_stream(4, "")), FileError, "found type 4");
}

TEST(EventFormats, TheContentComesBeforeTheExtension) {
  const TempDir dir;
  write_value(dir / "table.npy", torch::tensor({{1136, 300, 200, 1}}));
  write_value(dir / "columns.npz", Value::Dict{{"t", torch::tensor({1136})},
                                               {"x", torch::tensor({300})},
                                               {"y", torch::tensor({200})},
                                               {"p", torch::tensor({1})}});
  for (const std::string& bytes :
       {"#!AER-DAT2.0\r\n# AEChip: Davis346red\r\n" + kDavisEvent,
        "% Version 2\n\x0C\x08" + words_of<uint32_t>({1136, 1 << 28 | 200 << 14 | 300}),
        "% evt 3.0\n" + words_of<uint16_t>({0x8000, 0x6000 | 1136, 200, 0x2800 | 300}),
        event_stream(1, std::string(8, '\xFF') + "\xF1" + words_of<uint16_t>({300, 39})),
        "t,x,y,p\n1136,300,200,1\n"s, contents(dir / "table.npy"), contents(dir / "columns.npz")}) {
    for (const char* name :
         {"a", "a.aedat2", "a.bin", "a.dat", "a.raw", "a.txt", "a.npy", "a.pkl", "a.h5"}) {
      SCOPED_TRACE(name + (": " + bytes.substr(0, 8)));
      const auto file = dir.write(name, bytes);
      EXPECT_TRUE(holds_events(file, Bytes(bytes)));
      EXPECT_EQ(read_samples(file)->get(0).recording->events, (EventList{{1136, 300, 200, 1}}));
      EXPECT_EQ(inspect_file(file)["sum_y"], 200);
    }
  }
}

TEST(EventFormats, StrayFilesHoldNoEvents) {
  for (const auto& [name, bytes] : std::vector<std::pair<std::string, std::string>>{
           {"README.txt", "notes\n"},
           {"README.txt", "Recorded in rooms 1 2 3 and 4\n"},
           {"plot.m", "% Version 2\nplot(x, y)\n"},
           {"notes.md", "Event Stream files, by day\n"},
           {"sizes.json", "[\n1, 2, 3, 4\n]"},
           {"picture.bin", contents(fixture("datasets/grey.png"))},
           {"labels.bin", "\0\0\x08\1\0\0\0\2\7\7"s}}) {
    EXPECT_FALSE(holds_events(name, Bytes(bytes))) << bytes;
  }
  EXPECT_TRUE(holds_events("3.csv", Bytes("damaged")));
  EXPECT_TRUE(holds_events("3.txt", Bytes("Trial 3\n0.5 1 2 1\n")));
  EXPECT_TRUE(holds_events("3.bin", Bytes("\0\0\x08\1\0"s)));
}

// Holes take no room on the disk, and read as events at time 0.
TEST(EventFormats, LimitsAreCheckedBeforeTheMemoryIsTaken) {
  const TempDir dir;
  const auto sized = [&](const char* name, const char* start, uint64_t size) {
    std::filesystem::resize_file(dir.write(name, start), size);
    return dir / name;
  };
  EXPECT_ERROR(read_samples(sized("a.csv", "t,x,y,p\r\n", 4'200'000'000)), FileError,
               "a.csv: larger than the limit of 4 GB");
  EXPECT_ERROR(read_samples(sized("b.csv", "\xFF\xFE", 1'200'000'000)), FileError, "limit of 1 GB");
  EXPECT_EQ(read_recording(sized("a.bin", "", 25'000'000)).events.capacity(), 5'000'000U);

  // Each word of this file is 32 events, which would take 4 GB in all.
  std::string dense = "% evt 2.1\n" + words_of({0U, kEvt2Time});
  const auto word = words_of({~0U, kEvt2Event});
  for (int i = 0; i < 7'900'000; ++i) dense += word;
  EXPECT_ERROR(read_samples(dir.write("a.raw", dense)), FileError,
               "a.raw: past the limit of 250 million");
}

}  // namespace
}  // namespace snn::test
