// Folders with a file for each sample: where their labels are, and what their files hold.
#include "io/data/own_data.h"

namespace snn::test {
namespace {

using testing::ElementsAre;
using testing::HasSubstr;

struct Folders : testing::Test {
  void add(std::initializer_list<const char*> names) const {
    for (const char* name : names) dir.write(name, contents(fixture("datasets/grey.png")));
  }
  DatasetPtr images(const std::string& options = "", Split split = Split::train) const {
    return open_data(dir.path(),
                     concat(R"({"type": "ImageFolder", "test_fraction": 0)", options, "}"), split);
  }

  TempDir dir;
};

TEST_F(Folders, GiveClassesAndSplitsAndStraysAreSkipped) {
  add({"Train/cat/1.png", "Train/dog/more/2.PNG", "val/dog/3.png", "test/cat/4.png"});
  dir.write("Train/cat/notes.docx", "");
  dir.write("Train/cat/._1.png", "");
  const Warnings warnings;
  const auto [train, validation] = hold_out(images(), 0.1);
  EXPECT_THAT(class_of_each(*train), ElementsAre("cat", "dog"));
  EXPECT_EQ(name_of_file(*validation, 0), "3.png");
  EXPECT_EQ(name_of_file(*images("", Split::test), 0), "4.png");
  EXPECT_THAT(warnings.text(), HasSubstr("notes.docx"));

  add({"test/owl/5.png"});
  EXPECT_ERROR(images(), FileError, "5.png: its class 'owl' is in the test data");
  std::filesystem::remove(dir / "test/owl/5.png");
  EXPECT_ERROR(images(), FileError, "owl: this class has no samples");
}

TEST_F(Folders, APatternGivesLabelsAndGroups) {
  add({"great_dane_s1_1.png", "pug_s1_2.png", "pug_s2_3.png"});
  EXPECT_ERROR(images(), FileError, "'pattern' or 'index'");
  const std::string options =
      R"(, "pattern": "{label}_s{site}_#", "group": "site", "test_groups": [2])";
  EXPECT_THAT(class_of_each(*images(options)), ElementsAre("great_dane", "pug"));
  EXPECT_EQ(name_of_file(*images(options, Split::test), 0), "pug_s2_3.png");
  EXPECT_ERROR(images(R"(, "pattern": "{label}-#")"), Error, "matches none of the files");
}

TEST_F(Folders, AnIndexGivesClassesOrNumbers) {
  add({"all/1.png", "all/2.png", "all/3.png"});
  dir.write("list.csv", "kind;file;age\r\nb;D:\\all\\2.png;1,5\r\na;1;2\r\nb;all/3.png;-3\r\n");
  const std::string index = R"(, "index": "list.csv", "target": )";
  const auto kinds = images(index + R"("kind")");
  EXPECT_THAT(class_of_each(*kinds), ElementsAre("b", "a", "b"));
  EXPECT_EQ(name_of_file(*kinds, 0), "2.png");
  EXPECT_EQ(images(index + R"("age")")->get(0).target.item<float>(), 1.5);
  dir.write("list.csv", "file,kind\n1.png,a\n2.png,b\n9.png,a\n");
  EXPECT_ERROR(images(index + R"("kind")"), FileError, "list.csv, line 4");
}

TEST_F(Folders, ArraysAndTablesAreSequencesOfAnyLength) {
  dir.write("up/1.csv", "time,a,b\n0,1,2\n1,3,4\n2,5,6\n");
  dir.write("down/2.csv", "time;a;b\n0;0,5;2\n1;-1;4\n");
  const auto data = open_data(dir.path(), R"({"type": "ArrayFolder", "test_fraction": 0})");
  EXPECT_TRUE(data->get(0).timed);
  EXPECT_TRUE(same(data->get(0).values, torch::tensor({0.5, 2.0, -1.0, 4.0}).view({2, 2})));
  EXPECT_TRUE(same(data->get(1).values, torch::arange(1, 7).view({3, 2})));
}

TEST_F(Folders, AnImageKeepsAllSixteenBits) {
  dir.write("a/1.png", contents(fixture("own_data/deep.png")));
  EXPECT_TRUE(close(images(R"(, "colour": false)")->get(0).values.flatten() * 65535,
                    torch::tensor({0, 1, 258, 65535}), 0.01));
}

#ifdef SNN_WITH_JPEG
TEST(Images, AreWhatPillowShows) {
  for (const std::string kind : {"colour", "grey"}) {
    const auto data = open_data(fixture("own_data/images"),
                                concat(R"({"type": "ImageFolder", "test_fraction": 0, "colour": )",
                                       kind == "colour" ? "true}" : "false}"));
    ASSERT_EQ(data->size(), 15);
    for (int64_t i = 0; i < data->size(); ++i) {
      const std::string name = kind + "/" + name_of_file(*data, i);
      EXPECT_TRUE(close(data->get(i).values * 255, from_peer(name), 1.001)) << name;
    }
  }
}

TEST_F(Folders, ADamagedImageIsNamed) {
  const std::string whole = contents(fixture("own_data/images/b/turned1.jpg"));
  dir.write("a/cut.jpg", whole.substr(0, whole.size() - 40));
  dir.write("b/page.jpg", "<html>");
  EXPECT_ERROR(images()->get(0), FileError, "cut.jpg: damaged JPEG");
  EXPECT_ERROR(images()->get(1), FileError, "page.jpg: is neither a PNG nor a JPEG");
  std::string huge = whole;
  huge.replace(huge.find("\xFF\xC0") + 5, 4, "\xF0\x01\xF0\x01");
  dir.write("a/cut.jpg", huge);
  EXPECT_ERROR(images()->get(0), FileError, "more than 67108864 pixels");
}
#endif

#ifdef SNN_WITH_AUDIO
TEST(Sounds, AreWhatSoundfileReads) {
  const std::string type = R"({"type": "AudioFolder", "test_fraction": 0)";
  const auto mono = open_data(fixture("own_data/sounds"), type + "}"),
             all = open_data(fixture("own_data/sounds"), type + R"(, "mono": false})");
  std::vector<double> rates;
  for (int64_t i = 0; i < all->size(); ++i) {
    const Tensor expected = from_peer("sound/" + name_of_file(*all, i));
    EXPECT_TRUE(same(all->get(i).values, expected));
    EXPECT_TRUE(close(mono->get(i).values, expected.mean(1, true), 1e-7));
    rates.push_back(all->get(i).rate);
  }
  EXPECT_THAT(rates, ElementsAre(8000, 11025, 48000, 44100));
}

TEST_F(Folders, ASoundThatIsCutOffIsNamed) {
  for (const std::string name : {"a/short.wav", "b/stereo.flac"})
    dir.write(name, contents(fixture("own_data/sounds/" + name)).substr(0, 900));
  const auto data = open_data(dir.path(), R"({"type": "AudioFolder", "test_fraction": 0})");
  EXPECT_ERROR(data->get(0), FileError, "short.wav: the sound is cut off");
  EXPECT_ERROR(data->get(1), FileError, "stereo.flac: the sound is damaged or cut off");
}
#endif

}  // namespace
}  // namespace snn::test
