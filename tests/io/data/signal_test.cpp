// The transforms of sounds, sequences and pictures of any size.
#include "io/data/own_data.h"

namespace snn::test {
namespace {

Sample chirp() { return {.values = from_peer("sound/short.wav"), .timed = true, .rate = 11025}; }

// Step t has the values t + 1, and the target t.
Sample ramp(int64_t steps) {
  return {.values = torch::arange(1.0, steps + 1).unsqueeze(1).repeat({1, 6}),
          .timed = true,
          .step_targets = torch::arange(steps)};
}

TEST(Signals, AreResampledAsByTorchaudio) {
  for (const int rate : {8000, 16000}) {
    const Sample sound =
        transformed(chirp(), concat(R"({"type": "Resample", "rate": )", rate, "}"));
    EXPECT_TRUE(close(sound.values.squeeze(1), from_peer(concat("at_", rate)), 1e-6));
    EXPECT_EQ(sound.rate, rate);
  }
  EXPECT_ERROR(transformed(ramp(4), R"({"type": "Resample", "rate": 10})"), Error, "'from_rate'");
}

TEST(Signals, HaveTheMelBandsOfTorchaudioAndLibrosa) {
  const std::string mel = R"({"type": "MelSpectrogram", "rate": 11025, )";
  EXPECT_TRUE(close(transformed(chirp(), mel + R"("n_fft": 128, "n_mels": 12})").values,
                    (from_peer("mel") + 1e-6).log(), 1e-3));
  const Tensor level = (from_peer("mel") / from_peer("mel").max() + 1e-3).log();
  const Sample centred = transformed(chirp(), mel + R"("n_fft": 128, "n_mels": 12, "floor": 1e-3,
                                               "relative": true, "subtract_mean": true})");
  EXPECT_TRUE(close(centred.values, level - level.mean(0), 1e-3));
  const Sample narrow = transformed(chirp(), mel + R"("n_fft": 255, "hop_length": 64, "n_mels": 9,
                                              "f_min": 200, "f_max": 4000, "log": false})");
  EXPECT_TRUE(close(narrow.values / from_peer("narrow_mel"), torch::ones({11, 9}), 1e-3));
  EXPECT_ERROR(transformed(chirp(), R"({"type": "MelSpectrogram", "rate": 8000})"), Error,
               "put Resample before it");
}

// The band holds only the bin at 2 kHz.
TEST(Signals, HaveAWindowThatMayBeShorterThanTheFft) {
  const Tensor sound = torch::randn(400);
  const std::string mel = R"({"type": "MelSpectrogram", "rate": 8000, "n_fft": 64, "hop_length": 80,
      "n_mels": 1, "f_min": 1900, "f_max": 2100, "log": false, "win_length": )";
  const Tensor band =
      transformed({nullptr, sound.unsqueeze(1), true}, mel + "41}").values.flatten();
  const Tensor bin =
      at::stft(sound, 64, 80, 41, at::hann_window(41), true, "reflect", false, true, true)[16]
          .abs()
          .square();
  EXPECT_TRUE(close(band / band.sum(), bin / bin.sum(), 1e-5));
  EXPECT_ERROR(transformed(chirp(), mel + "65}"), OptionError, "at most n_fft");
}

TEST(Signals, AreFollowedByTheirDeltaSpikes) {
  const Tensor x = torch::randn({200, 3}).cumsum(0);
  const Tensor spikes =
      transformed({nullptr, x, true}, R"({"type": "Delta", "threshold": 0.25, "binary": false})")
          .values.to(at::kFloat);
  EXPECT_TRUE(
      close(x[0] + 0.25 * (spikes.slice(1, 3) - spikes.slice(1, 0, 3)).cumsum(0), x, 0.251));
  const Sample jump{nullptr, torch::tensor({0.0, 2.5, 2.5, 2.5, 0.5}).unsqueeze(1), true};
  EXPECT_TRUE(same(transformed(jump, R"({"type": "Delta", "threshold": 1})").values.t().flatten(),
                   torch::tensor({0, 0, 0, 0, 1, 0, 1, 1, 0, 0})));
}

TEST(Signals, TargetsMoveWithTheirSteps) {
  for (const char* type : {R"({"type": "TimeShift", "steps": 3})",
                           R"({"type": "TimeCrop", "steps": 4, "at": "random"})"}) {
    std::set<float> starts;
    for (int draw = 0; draw < 100; ++draw) {
      const Sample moved = transformed(ramp(10), type, draw);
      const Tensor values = moved.values.select(1, 0);
      EXPECT_TRUE(same((moved.step_targets + 1) * moved.mask, values));
      starts.insert(values[3].item<float>());
    }
    EXPECT_EQ(starts.size(), 7) << type;
  }
  const Sample bins = transformed(ramp(5), R"({"type": "BinSteps", "size": 2, "by": "mean"})");
  EXPECT_TRUE(same(bins.values.select(1, 0), torch::tensor({1.5, 3.5, 5.0})));
  EXPECT_TRUE(same(bins.step_targets, torch::tensor({1, 3, 4})));
}

TEST(Signals, AMaskSilencesARunOfStepsAndOfChannels) {
  const Sample whole = ramp(10);
  std::set<std::pair<int, int>> sizes;
  for (int draw = 0; draw < 200; ++draw) {
    const Tensor silent =
        transformed(whole, R"({"type": "TimeMask", "steps": 3, "channels": 2})", draw).values.eq(0);
    sizes.emplace(silent.all(1).sum().item<int>(), silent.all(0).sum().item<int>());
  }
  EXPECT_EQ(sizes.size(), 4 * 3);
  EXPECT_EQ(*sizes.rbegin(), std::pair(3, 2));
  EXPECT_TRUE(same(whole.values, ramp(10).values));
}

TEST(Signals, EachEventIsDroppedOnItsOwn) {
  const std::string drop = R"({"type": "DropEvents", "p": 0.25})";
  const Tensor kept = transformed({nullptr, torch::full({100, 100}, 4.0), true}, drop).values;
  EXPECT_NEAR(kept.mean().item<double>(), 3, 0.05);
  EXPECT_NEAR(kept.var().item<double>(), 4 * 0.25 * 0.75, 0.05);
  auto recording = std::make_shared<Recording>();
  recording->events.resize(10'000);
  EXPECT_NEAR(transformed({recording}, drop).recording->events.size(), 7500, 200);
}

TEST(Signals, StandardizeIsFittedToWhatReachesIt) {
  const Tensor all = torch::randn({30, 2}) * torch::tensor({1, 50}) + 1000;
  const auto data = sample_dataset(
      {{nullptr, all.slice(0, 0, 6), true}, {nullptr, all.slice(0, 6), true}}, {0, 1});
  const auto fitted =
      fit_transforms({{{"type", "BinSteps"}, {"size", 2}}, {{"type", "Standardize"}}}, *data);
  const Tensor bins = all.view({15, 2, 2}).sum(1).to(at::kDouble);
  EXPECT_TRUE(close(transformed({nullptr, bins, true}, fitted[1].dump()).values,
                    (bins - bins.mean(0)) / bins.std(0, false), 1e-3));
  EXPECT_ERROR(transformed(ramp(2), R"({"type": "Standardize"})"), Error, "fit_transforms");
  EXPECT_ERROR(transformed(ramp(2), fitted[1].dump()), ShapeError, "fitted to 2 channels");
}

TEST(Images, AreResizedAsByPillow) {
  const Sample picture{nullptr, from_peer("colour/plain.png").to(at::kFloat)};
  EXPECT_TRUE(close(transformed(picture, R"({"type": "Resize", "size": [5, 7]})").values,
                    from_peer("smaller"), 1.01));
  EXPECT_TRUE(close(transformed(picture, R"({"type": "Resize", "size": [20, 23]})").values,
                    from_peer("larger"), 1.01));
  EXPECT_TRUE(close(transformed(picture, R"({"type": "Resize", "size": 13, "fit": "crop"})").values,
                    picture.values.slice(2, 3, 16), 1e-3));
}

TEST(Signals, FramesStartAtAGivenTime) {
  const TempDir dir;
  const Sample late =
      read_samples(dir.write("late.csv", "t,x,y,p\n350000,0,0,1\n450000,0,0,1\n900000,0,0,1\n"),
                   {.sensor = {2, 1}})
          ->get(0);
  const auto counts = [&](const std::string& options) {
    return transformed(late, R"({"type": "Frames", "steps": 5, "step_us": 200000)" + options)
        .values.flatten(1)
        .sum(1);
  };
  EXPECT_TRUE(same(counts(R"(, "start_us": 0})"), torch::tensor({0, 1, 1, 0, 1})));
  EXPECT_TRUE(same(counts(R"(, "start_us": 400000})"), torch::tensor({1, 0, 1, 0, 0})));
  EXPECT_TRUE(same(counts("}"), torch::tensor({2, 0, 1, 0, 0})));
}

}  // namespace
}  // namespace snn::test
