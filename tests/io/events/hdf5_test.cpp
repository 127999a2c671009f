// HDF5 as other tools write it, and damaged. tests/peers/make_hdf5_files.py made the fixtures.

#include <fcntl.h>
#include <torch/types.h>
#include <unistd.h>

#include <csignal>
#include <future>
#include <random>

#include "files/ecf.h"
#include "files/hdf5_file.h"
#include "files/hdf5_filters.h"
#include "files/sandbox.h"
#include "io/events/event_bytes.h"
#include "mpirun.h"
#include "snn/io/dataset.h"
#include "snn/io/inspect.h"
#include "snn/io/nir.h"
#include "support.h"

#ifdef SNN_WITH_HDF5
#include <hdf5.h>
#endif

namespace snn::test {
namespace {

constexpr Sandbox::Budget kSmallBudget = {200, 100 << 20};

std::string process_id(ByteReader& /*request*/) { return std::to_string(getpid()); }

TEST(Sandbox, ACrashAStallAndGreedAreErrors) {
  Sandbox sandbox;
  const auto crash = [](ByteReader&) -> std::string { std::abort(); };
  EXPECT_ERROR(sandbox.run(crash, "", kSmallBudget), FileError, "crashed, with signal 6");
  const auto stall = [](ByteReader&) -> std::string {
    while (getpid() > 0) {
    }
    return "";
  };
  EXPECT_ERROR(sandbox.run(stall, "", kSmallBudget), FileError, "stalled");
  const auto greed = [](ByteReader&) { return std::string(size_t{1} << 30, 'x').substr(0, 1); };
  EXPECT_ERROR(sandbox.run(greed, "", {60'000, kSmallBudget.bytes}), FileError, "damaged");
  const auto echo = [](ByteReader& request) { return std::string(request.rest()); };
  EXPECT_EQ(sandbox.run(echo, "sound", kSmallBudget).view(), "sound");
}

TEST(Sandbox, ItOutlivesSignalsToTheGroupAndIsReplacedIfKilled) {
  Sandbox sandbox;
  const auto child = [&] {
    return std::stoi(std::string(sandbox.run(process_id, "", kSmallBudget).view()));
  };
  const pid_t first = child();
  for (const int signal : {SIGINT, SIGTERM, SIGHUP}) kill(first, signal);
  EXPECT_EQ(child(), first);
  kill(first, SIGKILL);
  EXPECT_NE(child(), first);
}

TEST(Sandbox, ItHoldsNoneOfOurFiles) {
  std::array<int, 2> ends{};
  ASSERT_EQ(pipe2(ends.data(), O_NONBLOCK), 0);
  Sandbox sandbox;
  sandbox.run(process_id, "", kSmallBudget);
  ::close(ends[1]);
  char byte = 0;
  EXPECT_EQ(::read(ends[0], &byte, 1), 0) << "the pipe should have no writer left";
  ::close(ends[0]);
}

// Four events, in each of ECF's three ways to pack their addresses.
const EventList kEcfEvents = {
    {1000, 8, 5, 1}, {1000, 10, 5, 1}, {1003, 13, 5, 0}, {1294, 1279, 719, 0}};

std::string ecf_chunk(uint32_t packing) {
  const auto times =
      words_of<uint64_t>({1000}) + "\x02\x31\xF3\xF2\xF1\x0F" + words_of<uint16_t>({1});
  const auto rows = words_of<uint16_t>({5 << 5 | 31, 3, 719 << 5 | 1});
  const std::array addresses = {
      rows + words_of<uint16_t>({8 << 5 | 0b01001, 1279 << 5}) + "\x82\x02",
      rows + words_of<uint16_t>({0x0115, 0x011A, 0x09FE}),
      words_of<uint32_t>({0x00501115, 0x0050501A, 0x002CF9FE})};
  return words_of({4 << 2 | packing}) + times + addresses.at(packing);
}

TEST(Ecf, EveryPacking) {
  std::string records;
  for (const auto& [t, x, y, polarity] : kEcfEvents) {
    records += words_of<uint16_t>({x, y, polarity, 0}) + words_of({t});
  }
  for (const uint32_t packing : {0, 1, 2}) {
    std::string chunk = ecf_chunk(packing);
    EXPECT_EQ(decompress_ecf(Bytes(chunk)), records) << packing;
    chunk.pop_back();
    EXPECT_ERROR(decompress_ecf(Bytes(chunk)), FileError, "truncated");
  }
}

#ifdef SNN_WITH_HDF5

// A filter that needs a library: tested where the build found it, and always in CI.
bool expects_filter(int id) {
  return std::getenv("CI") != nullptr ||
         std::ranges::count(hdf5_filters(), id, &Hdf5Filter::id) > 0;
}
constexpr int kLzfFilter = 32000, kBloscFilter = 32001;

EventList fixture_events(int64_t start = 0) {
  EventList events;
  for (int i = 0; i < 300; ++i) {
    events.push_back({start + 10 * i, static_cast<uint16_t>(i % 7), static_cast<uint16_t>(i / 50),
                      static_cast<uint8_t>(i % 2)});
  }
  return events;
}

TEST(Hdf5, DsecWithBloscAndAnOffset) {
  if (!expects_filter(kBloscFilter)) GTEST_SKIP() << "built without Blosc";
  EXPECT_EQ(read_samples(fixture("hdf5/dsec.h5"))->get(0).recording->events,
            fixture_events(50'000'000'000));
}

TEST(Hdf5, EachCameraMayHaveItsOwnOffsetAndUnit) {
  const auto second_time = [](const char* stream) {
    return read_recording(fixture("hdf5/cameras.h5"), {.stream = stream}).events[1].t;
  };
  EXPECT_EQ(second_time("left"), 1000 + 10);
  EXPECT_EQ(second_time("right"), 2000 + 10);
  EXPECT_EQ(second_time("slow"), 3000 + 10'000);
}

TEST(Hdf5, PropheseeWhateverItsName) {
  const TempDir dir;
  const auto file = dir.write("a.bin", contents(fixture("hdf5/prophesee.hdf5")));
  EXPECT_EQ(read_recording(file).events, fixture_events());
  EXPECT_EQ(inspect_file(file)["sensor"], Description({480, 640}));
  EXPECT_ERROR(decode_events("a.h5", contents(file)), FileError, "cannot be read from memory");
}

// As Metavision writes it: the last chunk holds only the events that are left.
TEST(Hdf5, PropheseeWithEcf) {
  const TempDir dir;
  const auto write = [&](hsize_t rows) {
    const hsize_t chunk = 16384, unlimited = H5S_UNLIMITED, origin = 0;
    const hid_t file = H5Fcreate((dir / "a.hdf5").c_str(), H5F_ACC_TRUNC, H5P_DEFAULT, H5P_DEFAULT);
    const hid_t type = H5Tcreate(H5T_COMPOUND, 16), storage = H5Pcreate(H5P_DATASET_CREATE);
    for (const size_t i : {0, 1, 2})
      H5Tinsert(type, std::array{"x", "y", "p"}[i], 2 * i, H5T_STD_I16LE);
    H5Tinsert(type, "t", 8, H5T_STD_I64LE);
    H5Pset_chunk(storage, 1, &chunk);
    H5Pset_filter(storage, 0x8ECF, H5Z_FLAG_OPTIONAL, 0, nullptr);
    const hid_t space = H5Screate_simple(1, &rows, &unlimited);
    const hid_t events = H5Dcreate2(file, "events", type, space, H5P_DEFAULT, storage, H5P_DEFAULT);
    H5Dwrite_chunk(events, H5P_DEFAULT, 0, &origin, ecf_chunk(0).size(), ecf_chunk(0).data());
    for (const hid_t id : {events, space, storage, type, file}) H5Idec_ref(id);
    return dir / "a.hdf5";
  };
  EXPECT_EQ(read_recording(write(4)).events, kEcfEvents);
  EXPECT_ERROR(read_recording(write(5)), FileError, "row 4");
  EXPECT_ERROR(read_recording(write(hsize_t{1} << 40)), FileError, "the file does not hold them");
}

TEST(Hdf5, WhatH5pyWrites) {
  const auto file = fixture("hdf5/streams.h5");
  std::vector<std::string> streams = {"gzip", "/lz4", "zstd", "types", "array"};
  if (expects_filter(kLzfFilter)) streams.insert(streams.end(), {"lzf", "scaled"});
  for (const auto& stream : streams) {
    EXPECT_EQ(read_recording(file, {.stream = stream}).events, fixture_events()) << stream;
  }
  EXPECT_ERROR(read_recording(file), FileError, "set the option 'stream'");
  EXPECT_ERROR(read_recording(file, {.stream = "bzip2"}), FileError,
               "filter 307 (bzip2), which this build lacks; save it with gzip");
  EXPECT_TRUE(Hdf5Node(file)["empty"].numbers().empty());
}

TEST(Hdf5, NoLinkLeadsOutOfTheFile) {
  const Hdf5Node root(fixture("hdf5/links.h5"));
  EXPECT_ERROR(root["outside"], FileError, "link to another file");
  EXPECT_ERROR(root["detour"], FileError, "cannot read HDF5 at /detour");
  EXPECT_EQ(read_recording(fixture("hdf5/links.h5")).events, fixture_events());
}

TEST(Hdf5, NirWithLzfOrBehindAUserBlock) {
  if (!expects_filter(kLzfFilter)) GTEST_SKIP() << "built without LZF";
  const TempDir dir;
  const auto weights = (torch::arange(128).view({32, 4}) % 3) / 2.0;
  for (const size_t block : {0, 512, 4096}) {
    const auto file =
        dir.write("a.nir", std::string(block, ' ') + contents(fixture("hdf5/lzf.nir")));
    EXPECT_TRUE(read_nir(file)->named_parameters()["linear.weight"].equal(weights));
    EXPECT_EQ(inspect_file(file)["layers"].size(), 3U);
  }
}

TEST(Hdf5, AFileThatTheProgramHasOpenIsStillRead) {
  const auto path = fixture("hdf5/prophesee.hdf5");
  const hid_t file = H5Fopen(path.c_str(), H5F_ACC_RDONLY, H5P_DEFAULT);
  EXPECT_THROW(Hdf5Node(fixture("hdf5/links.h5"))["outside"], FileError);  // ends the sandbox
  EXPECT_EQ(read_recording(path).events, fixture_events());
  H5Fclose(file);
}

// Random bytes among those that are not zero, where most of a file's structure is.
std::string mutated(std::string bytes, std::mt19937& random) {
  for (unsigned changes = 1 + random() % 8; changes > 0; --changes) {
    size_t at = random() % bytes.size();
    for (int tries = 0; tries < 20 && bytes[at] == 0; ++tries) at = random() % bytes.size();
    bytes[std::min(at + random() % 4, bytes.size() - 1)] = static_cast<char>(random());
  }
  return bytes;
}

TEST(Hdf5, DamagedFilesAreNamedWhileOtherThreadsReadOn) {
  const TempDir dir;
  std::atomic<bool> done = false;
  auto sound = std::async(std::launch::async, [&] {
    while (!done)
      EXPECT_EQ(read_recording(fixture("hdf5/prophesee.hdf5")).events, fixture_events());
  });
  std::mt19937 random(17);
  int refused = 0;
  for (const char* name :
       {"nir_recorded/snntorch_default.nir", "datasets/shd/shd_test.h5", "hdf5/dsec.h5",
        "hdf5/prophesee.hdf5", "datasets/gesture_hdf5/dvs_gestures_events.hdf5"}) {
    for (int round = 0; round < 30; ++round) {
      const auto file = dir.write("damaged.h5", mutated(contents(fixture(name)), random));
      try {
        inspect_file(file);
      } catch (const Error& error) {
        EXPECT_THAT(error.what(), testing::HasSubstr("damaged.h5"));
        ++refused;
      }
    }
  }
  done = true;
  sound.get();
  EXPECT_GT(refused, 30);
}

// With either byte, libhdf5 1.10.8 crashes.
TEST(Hdf5, TheCommandNamesAFileThatCrashesTheLibrary) {
  const TempDir dir;
  for (const auto& [at, byte] : {std::pair(26929, '9'), std::pair(52338, '\0')}) {
    const auto file = dir.write(
        "a.nir", contents(fixture("nir_recorded/other_nodes.nir")).replace(at, 1, 1, byte));
    std::vector<std::string> commands = {concat(program("snn"), " inspect ", file)};
#ifdef SNN_WITH_MPI
    commands.push_back(concat(mpirun(2), program("snn"), " simulate --steps 1 ", file));
#endif
    for (const std::string& command : commands) {
      const Outcome outcome = shell(command);
      EXPECT_EQ(outcome.status, 2) << command;
      EXPECT_THAT(outcome.err, testing::HasSubstr("a.nir: "));
    }
  }
}

#endif

}  // namespace
}  // namespace snn::test
