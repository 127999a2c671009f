#include "snn/io/dataset.h"

#include <torch/types.h>

#include <set>

#ifdef SNN_WITH_HDF5
#include <hdf5.h>
#endif

#include "data/datasets.h"
#include "files/hdf5_file.h"
#include "support.h"

namespace {

using snn::Split;

snn::DatasetPtr open_dataset(const char* type, const std::filesystem::path& folder,
                             Split split = Split::train) {
  return snn::dataset_types().create({{"type", type}}, folder, split);
}

const std::string kTwoImages("\0\0\x08\x03\0\0\0\x02\0\0\0\x01\0\0\0\x02\x00\xFF\x33\x66", 20);
const std::string kTwoLabels("\0\0\x08\x01\0\0\0\x02\x07\x01", 10);

TEST(Dataset, IdxPlainOrGzipped) {
  const snn::test::TempDir dir;
  const auto images = dir.write("train-images-idx3-ubyte", kTwoImages);
  dir.write("train-labels-idx1-ubyte", kTwoLabels);
  for (int round = 0; round < 2; ++round) {
    const auto dataset = open_dataset("IDX", dir.path());
    EXPECT_EQ(dataset->label(0), 7);
    EXPECT_TRUE(dataset->get(1).values.equal(torch::tensor({0.2F, 0.4F}).view({1, 1, 2})));
    snn::test::shell("gzip " + images.string());
  }
  EXPECT_FALSE(exists(images));
}

TEST(Dataset, IdxThatIsMissingOrCutOff) {
  const snn::test::TempDir dir;
  EXPECT_ERROR(open_dataset("IDX", dir.path()), snn::FileError, "no train-images-idx3-ubyte");
  dir.write("train-labels-idx1-ubyte", kTwoLabels);
  const auto images = dir.write("train-images-idx3-ubyte", kTwoImages.substr(0, 19));
  EXPECT_ERROR(open_dataset("IDX", dir.path()), snn::FileError, "ubyte: truncated");
  snn::test::shell("gzip " + images.string() + " && truncate -s -9 " + images.string() + ".gz");
  EXPECT_ERROR(open_dataset("IDX", dir.path()), snn::FileError, "ubyte.gz: gzip data is cut off");
}

TEST(Dataset, IdxIsUnpackedOnlyAsFarAsItsHeaderSays) {
  const snn::test::TempDir dir;
  const auto images = dir.write("images", kTwoImages + std::string(1 << 20, '\0'));
  snn::test::shell("gzip " + images.string() + " && truncate -s -9 " + images.string() + ".gz");
  EXPECT_ERROR(snn::read_samples(dir / "images.gz"), snn::FileError, "4 bytes, but more follow");
  const std::string vast("\0\0\x08\x02\x7F\0\0\0\0\0\0\x10", 12);
  EXPECT_ERROR(snn::read_samples(dir.write("vast", vast)), snn::FileError, "limit is 8 GB");
}

TEST(Dataset, APngIsOneGreyImage) {
  const auto file = snn::test::fixture("datasets/grey.png");
  EXPECT_TRUE(snn::read_samples(file)->get(0).values.equal(
      torch::tensor({0.F, 0.2F, 1.F}).view({1, 1, 3})));
  const snn::test::TempDir dir;
  EXPECT_ERROR(snn::read_samples(dir.write("cut.png", snn::test::contents(file).substr(0, 45))),
               snn::FileError, "cut.png: damaged PNG");
}

TEST(Dataset, MnistHasThePublishedClassSizes) {
  SNN_REQUIRE_DATA("mnist");
  const auto test = open_dataset("IDX", snn::test::data("mnist"), Split::test);
  std::vector<int> sizes(10);
  for (int64_t i = 0; i < test->size(); ++i) ++sizes[test->label(i)];
  EXPECT_EQ(sizes, (std::vector{980, 1135, 1032, 1010, 982, 892, 958, 1028, 974, 1009}));
}

TEST(Dataset, NmnistHasEveryEvent) {
  SNN_REQUIRE_DATA("nmnist");
  size_t events = 0;
  for (const auto& [split, size] : {std::pair(Split::train, 1000), {Split::test, 100}}) {
    const auto dataset = open_dataset("EventFolder", snn::test::data("nmnist"), split);
    ASSERT_EQ(dataset->size(), size);
    for (int i = 0; i < size; ++i) events += dataset->get(i).recording->events.size();
  }
  EXPECT_EQ(events, 4'518'827U);
}

TEST(Dataset, AFolderPerClassWithoutSplits) {
  const snn::test::TempDir dir;
  for (int i = 0; i < 15; ++i) {
    dir.write(snn::concat(std::array{"10", "9", "Ärger"}[i % 3], "/", i, ".CSV"),
              snn::concat("t,x,y,p\n1,", i, ",0,1\n"));
  }
  dir.write("9/.DS_Store", "junk");
  dir.write("9/._0.CSV", "junk");
  const auto train = open_dataset("EventFolder", dir.path());
  const auto test = open_dataset("EventFolder", dir.path(), Split::test);
  EXPECT_EQ(train->classes(), (std::vector<std::string>{"9", "10", "Ärger"}));
  EXPECT_EQ(test->size(), 3);
  std::multiset<int> seen;
  for (const auto& part : {train, test}) {
    for (int64_t i = 0; i < part->size(); ++i) {
      const int number = part->get(i).recording->events.at(0).x;
      EXPECT_EQ(part->label(i), (std::array{1, 0, 2}[number % 3]));
      seen.insert(number);
    }
  }
  EXPECT_EQ(seen.size(), 15U);
  EXPECT_EQ(std::set(seen.begin(), seen.end()).size(), 15U);
}

class GestureLayout : public testing::TestWithParam<std::string> {};

// tests/peers/make_dataset_files.py wrote the same gestures in each layout.
TEST_P(GestureLayout, GivesTheSameRecordings) {
#ifndef SNN_WITH_HDF5
  if (GetParam() == "hdf5") GTEST_SKIP() << "built without HDF5";
#endif
  const auto folder = snn::test::fixture("datasets/gesture_" + GetParam());
  const auto train = open_dataset("DVSGesture", folder);
  ASSERT_EQ(train->size(), 2);
  EXPECT_EQ(train->classes().at(train->label(0)), "left wave");
  EXPECT_EQ(train->label(1), 10);
  std::vector<snn::Event> expected;
  for (int i = 0; i < 5; ++i) {
    expected.push_back({2000 + 100 * i, static_cast<uint16_t>(20 + i),
                        static_cast<uint16_t>(127 - i), static_cast<uint8_t>(i % 2)});
  }
  const auto recording = train->get(1).recording;
  EXPECT_EQ(recording->events, expected);
  EXPECT_EQ(recording->start, 2000);
  EXPECT_EQ(recording->sensor.width, 128);
  const auto test = open_dataset("DVSGesture", folder, Split::test);
  ASSERT_EQ(test->size(), 1);
  EXPECT_EQ(test->label(0), 0);
}
INSTANTIATE_TEST_SUITE_P(Dataset, GestureLayout, testing::Values("aedat", "npy", "hdf5"));

TEST(Dataset, GestureLabelsAreFoundByName) {
  const snn::test::TempDir dir;
  dir.write("user03_led.aedat",
            snn::test::contents(snn::test::fixture("datasets/gesture_aedat/user03_led.aedat")));
  dir.write("user03_led_labels.csv", "startTime_usec;endTime_usec;Class\n2000;2500;11\n");
  const auto session = open_dataset("DVSGesture", dir.path());
  EXPECT_EQ(session->label(0), 10);
  EXPECT_EQ(session->get(0).recording->events.size(), 5U);
  dir.write("user03_led_labels.csv", "1,0,10\n0,10,20\n");
  EXPECT_ERROR(open_dataset("DVSGesture", dir.path()), snn::FileError, "line 2: expected a class");
}

TEST(Dataset, AGestureClipAloneReadsAsInItsDataSet) {
  const auto folder = snn::test::fixture("datasets/gesture_npy");
  const auto file = folder / "user03_led/10.npy";
  const auto hints = snn::event_hints({{"type", "DVSGesture"}}, file);
  const auto alone = snn::read_samples(file, hints)->get(0).recording;
  EXPECT_EQ(alone->sensor.width, 128);
  EXPECT_EQ(alone->events, open_dataset("DVSGesture", folder)->get(1).recording->events);
}

TEST(Dataset, RealGesturesFollowTheOfficialSplit) {
  SNN_REQUIRE_DATA("dvs_gesture");
  EXPECT_EQ(open_dataset("DVSGesture", snn::test::data("dvs_gesture"))->size(), 28);
  EXPECT_EQ(open_dataset("DVSGesture", snn::test::data("dvs_gesture"), Split::test)->size(), 3);
}

TEST(Dataset, ARealSessionIsCutAtItsLabels) {
  SNN_REQUIRE_DATA("event_formats");
  const auto session = open_dataset("DVSGesture", snn::test::data("event_formats"));
  std::vector<std::pair<int64_t, size_t>> found;
  found.reserve(session->size());
  for (int64_t i = 0; i < session->size(); ++i) {
    found.emplace_back(session->label(i), session->get(i).recording->events.size());
  }
  EXPECT_EQ(found, (decltype(found){{6, 108'456}, {9, 79'697}, {10, 75'269}}));
}

#ifdef SNN_WITH_HDF5
TEST(Dataset, Shd) {
  const auto shd = open_dataset("SHD", snn::test::fixture("datasets/shd"));
  EXPECT_EQ(shd->classes().size(), 20U);
  EXPECT_EQ(
      shd->get(0).recording->events,
      (std::vector<snn::Event>{{250'000, 0, 0, 0}, {500'000, 699, 0, 0}, {750'000, 5, 0, 0}}));
  const auto file = snn::test::fixture("datasets/shd/shd_test.h5");
  EXPECT_EQ(snn::read_samples(file)->get(1).recording->events.at(0).x, 42);
  const snn::test::TempDir dir;
  const auto cut = dir.write("cut.h5", snn::test::contents(file).substr(0, 3000));
  EXPECT_ERROR(snn::read_samples(cut), snn::FileError, "cut.h5: cannot read HDF5: truncated");
}

TEST(Dataset, Hdf5ThatDeclaresMoreThanItHoldsIsRefused) {
  const snn::test::TempDir dir;
  const hsize_t size = 1 << 28;
  const hid_t file = H5Fcreate((dir / "a.h5").c_str(), H5F_ACC_TRUNC, H5P_DEFAULT, H5P_DEFAULT);
  const hid_t space = H5Screate_simple(1, &size, nullptr);
  H5Dclose(
      H5Dcreate2(file, "labels", H5T_NATIVE_UINT8, space, H5P_DEFAULT, H5P_DEFAULT, H5P_DEFAULT));
  const hsize_t one = 1;
  const hid_t chunked = H5Pcreate(H5P_DATASET_CREATE);
  H5Pset_chunk(chunked, 1, &one);
  H5Dclose(H5Dcreate2(file, "crumbs", H5T_NATIVE_UINT8, space, H5P_DEFAULT, chunked, H5P_DEFAULT));
  H5Pclose(chunked);
  H5Sclose(space);
  H5Fclose(file);
  const snn::Hdf5Node root(dir / "a.h5");
  EXPECT_ERROR(root["labels"].numbers(), snn::FileError, "does not hold");
  EXPECT_ERROR(root["crumbs"].rows(0, 100'000), snn::FileError, "more chunks");
}

TEST(Dataset, AnHdf5ListOfAFalseLengthIsRefused) {
  const auto path = snn::test::fixture("datasets/shd/shd_test.h5");
  const hid_t file = H5Fopen(path.c_str(), H5F_ACC_RDONLY, H5P_DEFAULT);
  const hid_t times = H5Dopen2(file, "spikes/times", H5P_DEFAULT);
  const auto bytes = snn::test::contents(path).replace(H5Dget_offset(times), 4, "\1\1\1\x10");
  H5Dclose(times);
  H5Fclose(file);
  const snn::test::TempDir dir;
  const auto lists = snn::Hdf5Node(dir.write("a.h5", bytes))["spikes"]["times"];
  EXPECT_ERROR(lists.ragged_row(0), snn::FileError, "declares 268501249 elements");
  EXPECT_EQ(lists.ragged_row(1), std::vector{0.125});
}

TEST(Dataset, ADamagedHdf5HeapIsRefused) {
  const snn::test::TempDir dir;
  const std::string sound = snn::format_hdf5(snn::Value::Dict{{"name", "spike"}});
  const auto read_with = [&](size_t offset, char byte) {
    std::string bytes = sound;
    bytes[bytes.find("GCOL") + offset] = byte;
    return snn::Hdf5Node(dir.write("a.h5", bytes))["name"].texts();
  };
  EXPECT_EQ(read_with(32, 'S'), std::vector<std::string>{"Spike"});
  EXPECT_ERROR(read_with(0, 'x'), snn::FileError, "/name: there is no heap");
  EXPECT_ERROR(read_with(16, 9), snn::FileError, "does not hold");   // the object's index
  EXPECT_ERROR(read_with(24, 99), snn::FileError, "does not hold");  // its size
  EXPECT_ERROR(read_with(27, 99), snn::FileError, "/name");          // a size past the file's end
}
#endif

TEST(Dataset, RgbGesture) {
  const auto clips = open_dataset("RGBGesture", snn::test::fixture("datasets/rgb_gesture"));
  EXPECT_EQ(clips->label(0), 10);
  EXPECT_TRUE(clips->get(1).timed);
  EXPECT_TRUE(clips->get(1).values.equal(torch::arange(96, 192, torch::kUInt8).view({3, 2, 4, 4})));
}

}  // namespace
