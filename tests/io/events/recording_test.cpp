#include "snn/io/recording.h"

#include <lz4frame.h>
#include <torch/types.h>
#include <zstd.h>

#include <sstream>

#include "io/events/event_bytes.h"
#include "snn/io/value.h"
#include "support.h"

namespace {

using snn::test::decode_events;
using snn::test::EventList;
using snn::test::words_of;

TEST(Recording, MatchesTheIndexOfRealFiles) {
  SNN_REQUIRE_DATA("event_formats");
  std::istringstream index(snn::test::contents(snn::test::data("event_formats/index.csv")));
  std::string row;
  int rows = 0;
  for (std::getline(index, row); index >> row; ++rows) {
    const std::string name = row.substr(0, row.find(','));
    const auto events =
        decode_events(name, snn::test::contents(snn::test::data("event_formats/" + name)));
    int64_t on = 0, max_x = 0, max_y = 0, sum_x = 0, sum_y = 0, back = 0, last = 0;
    for (const auto& [t, x, y, polarity] : events) {
      on += polarity, sum_x += x, sum_y += y, back += t < last, last = t;
      max_x = std::max<int64_t>(max_x, x), max_y = std::max<int64_t>(max_y, y);
    }
    EXPECT_EQ(snn::concat(name, ",", events.size(), ",", on, ",", events.at(0).t, ",", last, ",",
                          max_x, ",", max_y, ",", sum_x, ",", sum_y, ",", back),
              row);
  }
  EXPECT_EQ(rows, 7);
}

TEST(Recording, ACutOffFileGivesItsWholeEventsAndThenSaysSo) {
  const std::string bytes("\x01\x02\x80\x01\x00\x03\x04\x00\x01\x01\x05\x06", 12);
  snn::EventReader reader(snn::Bytes(bytes), "cut.bin");
  EXPECT_EQ(reader.next().size(), 2U);
  EXPECT_ERROR(reader.next(), snn::FileError, "cut.bin: cut off in mid-event");
  EXPECT_EQ(decode_events("cut.bin", bytes, {.allow_truncated = true}),
            (EventList{{256, 1, 2, 1}, {257, 3, 4, 0}}));
}

TEST(Recording, TimeCountsOnWhereTheStampWraps) {
  const auto dat = std::string("% Version 2\n\x0C\x08") + words_of<uint32_t>({0xFFFFFFF0, 1, 5, 2});
  EXPECT_EQ(decode_events("a.dat", dat),
            (EventList{{0xFFFFFFF0, 1, 0, 0}, {0x100000005, 2, 0, 0}}));
  const auto evt3 = "% format EVT3;height=4;width=32\n% end\n" +
                    words_of<uint16_t>({0x8FFF, 0x0003, 0x2001, 0x8000, 0x6007, 0x3802, 0x4801});
  EXPECT_EQ(decode_events("a.raw", evt3),
            (EventList{{0xFFF000, 1, 3, 0}, {0x1000007, 2, 3, 1}, {0x1000007, 13, 3, 1}}));
}

TEST(Recording, AnEventMayStartLikeAHeaderLine) {
  const auto bytes =
      "#!AER-DAT2.0\r\n# AEChip: DAVIS240C\r\n" + std::string("#\0\x18\0\0\0\0\n", 8);
  EXPECT_EQ(decode_events("a.aedat", bytes), (EventList{{10, 1, 140, 1}}));
}

// A FlatBuffer's root, whose one field follows.
std::string flat_table(uint32_t tag) { return words_of<uint32_t>({16, tag, 0x00080006, 4, 8}); }

std::string behind_size(const std::string& bytes) {
  return words_of({static_cast<uint32_t>(bytes.size())}) + bytes;
}

std::string aedat4_packet(uint32_t t) {
  return behind_size(flat_table(0x53545645) + words_of<uint32_t>({4, 1, t, 0, 0x00060005, 1}));
}

std::string aedat4_file(uint32_t compression) {
  const std::string packet = aedat4_packet(77);
  std::string packed(256, 0);
  packed.resize(compression <= 2
                    ? LZ4F_compressFrame(packed.data(), 256, packet.data(), packet.size(), nullptr)
                    : ZSTD_compress(packed.data(), 256, packet.data(), packet.size(), 1));
  if (compression == 0) packed = packet;
  return "#!AER-DAT4.0\r\n" + words_of({24U}) + flat_table(0x45484F49) +
         words_of({compression, 0U, static_cast<uint32_t>(packed.size())}) + packed;
}

TEST(Recording, Aedat4InEveryCompression) {
  for (const uint32_t compression : {0, 1, 2, 3, 4}) {
    EXPECT_EQ(decode_events("a.aedat4", aedat4_file(compression)), (EventList{{77, 5, 6, 1}}));
  }
  EXPECT_ERROR(decode_events("a.aedat4", aedat4_file(9)), snn::FileError, "unknown compression 9");
  auto cut = aedat4_file(1);
  cut.pop_back();
  EXPECT_ERROR(decode_events("a.aedat4", cut), snn::FileError, "cut off inside a packet");
}

TEST(Recording, Aedat4WithTwoCameras) {
  const auto camera = [](int number, int side) {
    return snn::concat("<node name=\"", number, R"("><attr key="typeIdentifier">EVTS</attr>)",
                       R"(<node name="info"><attr key="sizeX" type="int">)", side,
                       R"(</attr><attr key="sizeY" type="int">)", side, "</attr></node></node>");
  };
  const auto header = words_of<uint32_t>({20, 0x45484F49, 0x0008000A, 0, 4, 12, 4}) +
                      behind_size(camera(0, 8) + camera(3, 16));
  const auto file = "#!AER-DAT4.0\r\n" + behind_size(header) + words_of({3U}) +
                    behind_size(aedat4_packet(33)) + words_of({0U}) +
                    behind_size(aedat4_packet(10));
  const snn::test::Warnings warnings;
  EXPECT_EQ(decode_events("a", file, {.stream = "3"}), (EventList{{33, 5, 6, 1}}));
  EXPECT_EQ(snn::EventReader(snn::Bytes(file), "a", {.stream = "3"}).sensor().width, 16);
  EXPECT_EQ(warnings.text(), "");
  EXPECT_EQ(decode_events("a", file), (EventList{{10, 5, 6, 1}}));
  EXPECT_THAT(warnings.text(), testing::HasSubstr("option 'stream'"));
  EXPECT_ERROR(decode_events("a", file, {.stream = "1"}), snn::FileError, "no events in stream 1");
}

TEST(Recording, CsvAsPeopleSaveIt) {
  for (const char* text : {
           "t,x,y,p\n1500,3,4,1\n2250,5,6,0\n",
           "\xEF\xBB\xBFsep=;\r\nTime (ms);X;Y;Polarity\r\n1,5;3;4;1\r\n;;;\r\n2,25;5;6;-1\r\n",
           "My recording\n\n\"x\",\"y\",\"p\",\"t_s\",\"note\"\n3,4,TRUE,0.0015,\"a, b\"\n"
           "5,6,FALSE,2.25E-03,",
           "3,4,1,1500\n5,6,0,2250",
           "t;x;y;p\n1.500,0;3;4;1\n2 250;5;6;0",
           "time (milliseconds),x,y,p\n1.5,3,4,1\n2.25,5,6,0\n",
           "t,x@640,y@480,on\r\n1500,3,4,1\r\n2250,5,6,0\r\n",
           "t,x,y,p\nus,px,px,-\n1500,3,4,1\n2250,5,6,0\n",
           "Trial 1\nx;y;t;p\n[px];[px];[ms];\n3;4;1,5;1\n5;6;2,25;0\n",
           "y,x,p,time in ns\n# left camera\n4,3,1,1500000\n6,5,0,2250000\n",
           "t,x,y,p\n-,-,-,-\n1500,3,4,1\n2250,5,6,0\n",
           "\"time\n(ms)\",y,x,p,note\n1.5,4,3,1,\"two\nlines\"\n2.25,6,5,0,\n",
           "t,x,y,p,note\n1500,3,4,1,5\" away\n2250,5,6,0,6\" away\n",
           "# 346 260\n1500 3 4 1\n2250 5 6 0\n",
           "0.0015  3 4 1\n0.00225 5 6 0\n",
           "# t\tx\ty\tp\n1500\t3\t4\t1\n# pause\n2250\t5\t6\t0\n",
       }) {
    EXPECT_EQ(decode_events("a.CSV", text), (EventList{{1500, 3, 4, 1}, {2250, 5, 6, 0}})) << text;
  }
}

TEST(Recording, CsvMistakesAreNamed) {
  const auto read = [](const char* text) { decode_events("a.csv", text, {.sensor = {8, 8}}); };
  EXPECT_ERROR(read("t,x,y,p\n1,2,3,1\n2,two,3,1"), snn::FileError, "line 3, column 2");
  EXPECT_ERROR(read("t,x,y,p\n1,2,3,1\n#N/A,2,3,1"), snn::FileError, "line 3, column 1");
  EXPECT_ERROR(read("t,x,y,p\n1,2,3\n2,2,3,1"), snn::FileError, "first row");
  EXPECT_ERROR(read("t,x,y,p\n1,,3,1\n2,2,3,1"), snn::FileError,
               "line 2, column 2: the cell is empty");
  EXPECT_ERROR(read("t,x,y,p\n,,,1\n2,2,3,1"), snn::FileError, "has '' in column 1");
  EXPECT_ERROR(read("t,x,y,p\nticks,px,px,-\n2,2,3,1"), snn::FileError, "option 'time_unit'");
  EXPECT_ERROR(read("t,x,y,p\n1700000000000000000,2,3,1"), snn::FileError, "if it is in ns");
  EXPECT_ERROR(read("t,x,y,p\n1,-2,3,1"), snn::FileError, "line 2: t = 1, x = -2");
  EXPECT_ERROR(read("t,x,y,p\n1,2,3,1\n\"1,500\",2,3,1"), snn::FileError, "unambiguous");
  EXPECT_ERROR(read("t,x,y,p\n1.5,2,3,1"), snn::FileError, "no unit");
  EXPECT_ERROR(read("t,x,y,p\n1,2,3,1\n2,8,3,1"), snn::FileError, "event 2 at x = 8");
}

TEST(Recording, AHeaderMayGiveTheSensor) {
  const snn::EventReader reader(snn::Bytes("t,x@640,y@480,on\r\n1,2,3,1\r\n"), "a.csv");
  EXPECT_EQ(reader.sensor().width, 640);
  EXPECT_EQ(reader.sensor().height, 480);
}

TEST(Recording, ALongCsvKeepsItsRowsAndLineNumbers) {
  constexpr int kRows = 150'000;
  for (const std::string end : {"\n", "\r\n", "\r"}) {
    std::string text = "t,x,y,p" + end;
    for (int row = 0; row < kRows; ++row) text += std::to_string(row) + ",100,200,1" + end;
    const EventList events = decode_events("a.csv", text);
    ASSERT_EQ(events.size(), kRows);
    for (int row = 0; row < kRows; ++row) ASSERT_EQ(events[row], (snn::Event{row, 100, 200, 1}));
    EXPECT_ERROR(decode_events("a.csv", text + "1,2,x,1"), snn::FileError, "line 150002, column 3");
  }
}

TEST(Recording, ACsvThatIsCutOffOrLacksAColumn) {
  const std::string cut = "t,x,y,p\n1,2,3,1\n2,2,";
  EXPECT_ERROR(decode_events("a.csv", cut), snn::FileError, "cut off in mid-event: line 3");
  EXPECT_EQ(decode_events("a.csv", cut, {.allow_truncated = true}), (EventList{{1, 2, 3, 1}}));
  EXPECT_ERROR(decode_events("a.csv", "t,x,y\n1,2,3\n2,2,3\n"), snn::FileError, "line 2: expected");
}

TEST(Recording, OnlyAHeaderMakesAnEmptyCsv) {
  EXPECT_TRUE(decode_events("a.csv", "t;x;y;p\r\n\r\n").empty());
  EXPECT_ERROR(decode_events("a.csv", "\n"), snn::FileError, "the file is empty");
  EXPECT_ERROR(decode_events("a.csv", "1,2,3"), snn::FileError, "line 1: expected rows of");
  EXPECT_ERROR(decode_events("a.txt", "hello"), snn::FileError, "found 'hello'");
  EXPECT_ERROR(decode_events("a.txt", "these are my own notes"), snn::FileError,
               "must name the columns");
}

TEST(Recording, AFractionAfterManyWholeTimesNeedsAUnit) {
  std::string text = "t,x,y,p\n";
  for (int row = 0; row < 5000; ++row) text += "0,1,1,1\n";
  EXPECT_ERROR(decode_events("a.csv", text + "0.5,1,1,1\n"), snn::FileError, "no unit");
}

TEST(Recording, AUnitThatIsOnlyAssumedIsReported) {
  const auto first_time = [](const char* text, const char* warning, const char* unit = "") {
    const snn::test::Warnings warnings;
    const int64_t time = decode_events("a.csv", text, {.time_unit = unit})[0].t;
    EXPECT_THAT(warnings.text(), testing::HasSubstr(warning)) << text;
    EXPECT_EQ(warnings.text().empty(), *warning == '\0') << text;
    return time;
  };
  EXPECT_EQ(first_time("1.020;3;4;1\n", "taken as s"), 1'020'000);
  EXPECT_EQ(first_time("3,4,1,0.25\n", "taken as ms"), 250);
  EXPECT_EQ(first_time("3,4,1,0.25\n", "", "s"), 250'000);
  EXPECT_EQ(first_time("time (ticks),x,y,p\n2,3,4,1\n", "'time (ticks)' names no unit"), 2);
  EXPECT_EQ(first_time("time (ticks),x,y,p\n2,3,4,1\n", "", "ms"), 2000);
  EXPECT_EQ(first_time("t (msec.),x,y,p\n2,3,4,1\n", ""), 2000);
  EXPECT_EQ(first_time("t {ms},x,y,p\n2,3,4,1\n", ""), 2000);
  EXPECT_EQ(first_time("timestamp,x,y,p\n2,3,4,1\n", ""), 2);
}

TEST(Recording, AnArchiveMayHoldMoreThanItsEvents) {
  const snn::test::TempDir dir;
  const auto table = torch::tensor({{1500, 3, 4, 1}, {2250, 5, 6, 0}});
  const auto columns = table.split(1, 1);
  for (const snn::Value::Dict& arrays :
       {snn::Value::Dict{{"label", torch::ones({})}, {"events", table}},
        {{"t", columns[0]}, {"x", columns[1]}, {"y", columns[2]}, {"p", columns[3]}}}) {
    snn::write_value(dir / "a.npz", arrays);
    EXPECT_EQ(snn::read_recording(dir / "a.npz").events,
              (EventList{{1500, 3, 4, 1}, {2250, 5, 6, 0}}));
  }
}

TEST(Recording, ArraysAndEventsOutOfOrder) {
  const snn::test::TempDir dir;
  const auto table = torch::tensor({{3., 4., 1., 2.5}, {5., 6., 0., 1.5}}, torch::kFloat64);
  snn::write_value(dir / "table.npy", table);
  snn::write_value(dir / "columns.npz",
                   snn::Value::Dict{{"x", table.select(1, 0).to(torch::kInt16)},
                                    {"y", table.select(1, 1).to(torch::kUInt8)},
                                    {"p", table.select(1, 2).to(torch::kBool)},
                                    {"t", torch::tensor({2500, 1500})}});
  for (const char* name : {"table.npy", "columns.npz"}) {
    const auto [events, sensor, start, end] = snn::read_recording(dir / name);
    EXPECT_EQ(events, (EventList{{1500, 5, 6, 0}, {2500, 3, 4, 1}}));
    EXPECT_EQ(sensor.width, 6);
    EXPECT_EQ(sensor.height, 7);
  }
  snn::write_value(dir / "image.npy", torch::zeros({5, 5}));
  EXPECT_ERROR(snn::read_recording(dir / "image.npy"), snn::FileError, "shape [N, 4]");
}

TEST(Recording, ATablesTimesCountOnWhereThirtyTwoBitsWrap) {
  using Times = std::vector<int64_t>;
  const auto times = [](const char* column, const std::vector<std::string>& stamps) {
    std::string table = snn::concat(column, ",x,y,p\n");
    for (const std::string& stamp : stamps) table += stamp + ",0,0,1\n";
    const EventList events = decode_events("a.csv", table);
    Times since_first;
    for (const snn::Event& event : events) since_first.push_back(event.t - events[0].t);
    return since_first;
  };
  constexpr int64_t kRange = int64_t{1} << 32;
  const snn::test::Warnings warnings;
  EXPECT_EQ(times("t", {"4294965296", "4294966296", "0", "1000"}), (Times{0, 1000, 2000, 3000}));
  EXPECT_EQ(times("t", {"2147483647", "-2147483648"}), (Times{0, 1}));
  EXPECT_EQ(times("t", {"4294967290", "1", "4294967295", "2"}), (Times{0, 7, 5, 8}));
  EXPECT_EQ(times("t", {"4294967295", "0", "2147483648", "4294967295", "0"}).back(), kRange + 1);
  EXPECT_EQ(times("t_ns", {"4294966000", "704"}), (Times{0, 2}));
  EXPECT_EQ(times("t_s", {"4294.967295", "0.000001"}), (Times{0, 2}));
  EXPECT_EQ(times("t", {"8589934592", "4294967295", "0"}).back(), -2 * kRange);  // 64 bits
  EXPECT_EQ(warnings.text(), "");
  EXPECT_EQ(times("t", {"3000000000", "0"}), (Times{0, -3'000'000'000}));
  EXPECT_THAT(warnings.text(), testing::HasSubstr("out of order"));
  EXPECT_ERROR(times("t", {"4294967295", "0", "8589934592"}), snn::FileError, "sort the rows");

  // The wrap is between two chunks of an array.
  const snn::test::TempDir dir;
  torch::Tensor table = torch::zeros({5000, 4}, torch::kInt64);
  table.select(1, 0).copy_((torch::arange(5000) + kRange - 4096) % kRange);
  snn::write_value(dir / "a.npy", table);
  const snn::Recording recording = snn::read_recording(dir / "a.npy");
  EXPECT_EQ(recording.end - recording.start, 5000);
}

}  // namespace
