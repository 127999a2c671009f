#include "snn/io/music.h"

#include <numeric>
#include <random>

#include "snn/io/value.h"
#include "support.h"

namespace snn {
namespace {

Melody random_melody(unsigned seed, size_t beats = 38) {
  std::mt19937 random(seed);
  Melody melody(beats);
  for (int& pitch : melody)
    pitch = random() % 13 == 0 ? kRest : 55 + static_cast<int>(random() % 30);
  return melody;
}

std::string best_match(MusicMemory& memory, const Melody& query,
                       const RecognitionOptions& options = {}) {
  const auto matches = memory.recognize(query, options);
  return matches[0].recognized ? matches[0].song : "no match";
}

class Music : public testing::Test {
 protected:
  Music() {
    for (unsigned i = 0; i < 5; ++i) memory.learn(concat("song", i), random_melody(i));
  }
  MusicMemory memory;
  test::TempDir dir;
};

TEST_F(Music, ScoresTheShareOfTransitionsThatWereCued) {
  Melody query = random_melody(3);
  for (const size_t beat : {0, 9, 20}) query[beat] = 30;
  const auto matches = memory.recognize(query, RecognitionOptions().top(2));
  ASSERT_EQ(matches.size(), 2);
  EXPECT_EQ(matches[0].song, "song3");
  EXPECT_DOUBLE_EQ(matches[0].score, 34.0 / 37);
  EXPECT_FALSE(matches[1].recognized);
  EXPECT_EQ(best_match(memory, random_melody(99)), "no match");
}

TEST_F(Music, KnowsATuneInAnotherKeyAndFromItsOpening) {
  Melody higher = random_melody(2);
  for (int& pitch : higher) pitch += pitch == kRest ? 0 : 7;
  EXPECT_EQ(best_match(memory, higher), "no match");
  EXPECT_EQ(best_match(memory, higher, RecognitionOptions().any_key(true)), "song2");
  EXPECT_EQ(memory.recognize(higher, RecognitionOptions().any_key(true))[0].transposition, -7);
  EXPECT_EQ(best_match(memory, random_melody(4, 12)), "no match");
  EXPECT_EQ(best_match(memory, random_melody(4, 12), RecognitionOptions().opening(true)), "song4");
}

TEST_F(Music, GrowsAfterLoadingAndReportsDuplicatesAsTies) {
  memory.save(dir / "library.pt");
  MusicMemory loaded = MusicMemory::load(dir / "library.pt");
  EXPECT_FALSE(loaded.learn("song1", random_melody(1)));
  EXPECT_TRUE(loaded.learn("copy", random_melody(1)));
  EXPECT_TRUE(loaded.learn("song1", random_melody(7, 10)));
  EXPECT_EQ(best_match(loaded, random_melody(7, 10)), "song1 (2)");
  const auto tie = loaded.recognize(random_melody(1), RecognitionOptions().top(1));
  ASSERT_EQ(tie.size(), 2);
  EXPECT_EQ(tie[1].song, "copy");
  EXPECT_EQ(tie[1].score, 1);
  EXPECT_ERROR(loaded.learn("jingle", random_melody(0, 5)), Error, "5 beats");
}

TEST_F(Music, ScoresComeFromTheLearnedWeights) {
  memory.save(dir / "library.pt");
  auto contents = read_value(dir / "library.pt").as<Value::Dict>();
  const Tensor codes = Value(contents).at("codes").tensor().to(torch::kFloat);
  const Tensor weights = contents.back().second.tensor();
  EXPECT_TRUE(weights.equal(codes.slice(1, 1).unsqueeze(3) * codes.slice(1, 0, -1).unsqueeze(2)));
  contents.back().second = weights.zero_();
  write_value(dir / "zeroed.pt", contents);
  MusicMemory zeroed = MusicMemory::load(dir / "zeroed.pt");
  for (unsigned i = 0; i < 5; ++i) EXPECT_EQ(zeroed.recognize(random_melody(i))[0].score, 0);
}

TEST(MusicOptions, SetTheLengthAndTheCode) {
  MusicMemory memory(MusicOptions().beats(64).units(15));
  memory.learn("long", random_melody(0, 64));
  Melody query = random_melody(0, 64);
  query[50] = 1;
  EXPECT_DOUBLE_EQ(memory.recognize(query)[0].score, 62.0 / 63);
}

/// The share of songs whose own name comes first, with a share of their beats replaced by pitches
/// drawn from the range of the collection.
double recognition_rate(MusicMemory& memory, const std::vector<Melody>& melodies, double replaced) {
  std::mt19937 random(1);
  double right = 0;
  for (size_t song = 0; song < memory.songs().size(); ++song) {
    Melody query = melodies[song];
    std::vector<size_t> beats(query.size());
    std::iota(beats.begin(), beats.end(), 0);
    std::ranges::shuffle(beats, random);
    beats.resize(std::lround(replaced * static_cast<double>(query.size())));
    for (const size_t beat : beats) query[beat] = 55 + static_cast<int>(random() % 34);
    right += best_match(memory, query) == memory.songs()[song] ? 1 : 0;
  }
  return right / static_cast<double>(memory.songs().size());
}

double rejection_rate(MusicMemory& memory, const std::vector<Melody>& melodies) {
  const auto unlearned = std::span(melodies).subspan(memory.songs().size());
  const auto rejected = std::ranges::count_if(
      unlearned, [&](auto& m) { return best_match(memory, m) == "no match"; });
  return static_cast<double>(rejected) / static_cast<double>(unlearned.size());
}

TEST(Nottingham, IsRecognizedThroughNoise) {
  SNN_REQUIRE_DATA("nottingham");
  std::vector<std::filesystem::path> files(
      std::filesystem::directory_iterator(test::data("nottingham/melody")), {});
  std::ranges::sort(files);
  std::ranges::shuffle(files, std::mt19937(0));
  MusicMemory memory;
  std::vector<Melody> melodies;
  for (const auto& file : files) melodies.push_back(memory.melody_of(file));
  const auto learn_up_to = [&](size_t count) {
    for (size_t i = memory.songs().size(); i < count; ++i)
      memory.learn(files[i].filename(), melodies[i]);
  };
  const auto expect_rate = [](const char* name, double rate, double least) {
    std::cout << name << ": " << rate << '\n';
    EXPECT_GE(rate, least) << name;
  };
  learn_up_to(100);
  expect_rate("100 clean", recognition_rate(memory, melodies, 0), 1);
  expect_rate("100 with 30% replaced", recognition_rate(memory, melodies, 0.3), 0.97);
  expect_rate("934 unlearned", rejection_rate(memory, melodies), 0.95);
  double accompanied = 0;
  for (const auto& song : memory.songs()) {
    accompanied +=
        best_match(memory, memory.melody_of(test::data("nottingham/full") / song)) == song ? 0.01
                                                                                           : 0;
  }
  expect_rate("100 with their chords", accompanied, 0.95);
  learn_up_to(900);
  // The collection has many tunes twice, in slightly different settings. Those rightly match.
  std::cout << "134 unlearned against 900: " << rejection_rate(memory, melodies) << '\n';
  std::vector<Melody> distinct(melodies.begin(), melodies.begin() + 900);
  std::copy_if(
      melodies.begin() + 900, melodies.end(), std::back_inserter(distinct),
      [&](const Melody& tune) {
        return std::none_of(melodies.begin(), melodies.begin() + 900, [&](const Melody& other) {
          return std::inner_product(tune.begin(),
                                    tune.begin() + std::min(std::ssize(tune), std::ssize(other)),
                                    other.begin(), 0, std::plus(), std::equal_to()) >= 27;
        });
      });
  expect_rate("those without a variant among the 900", rejection_rate(memory, distinct), 0.95);
  learn_up_to(1034);
  expect_rate("1034 with 20% replaced", recognition_rate(memory, melodies, 0.2), 0.96);
}

}  // namespace
}  // namespace snn
