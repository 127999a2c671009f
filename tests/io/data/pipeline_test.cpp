#include <torch/types.h>

#include <numeric>
#include <set>

#include "snn/io/loader.h"
#include "support.h"

namespace {

using snn::Description;
using snn::Sample;
using torch::Tensor;

Sample transformed(Sample sample, const char* transforms, int64_t number = 0) {
  for (const auto& transform : snn::make_pipeline(Description::parse(transforms))) {
    snn::Dice dice({1}, number);
    sample = (*transform)(sample, dice);
  }
  return sample;
}

// Events at these times on one row, each one pixel further.
Sample row_of_events(const std::vector<int64_t>& times, int64_t end) {
  snn::Recording recording{{}, {std::ssize(times), 1}, 0, end};
  for (const int64_t t : times) {
    recording.events.push_back({t, static_cast<uint16_t>(recording.events.size()), 0, 1});
  }
  return {std::make_shared<snn::Recording>(recording)};
}

std::vector<double> per_frame(const Sample& sample) {
  return snn::encode(snn::Values(sample.values.flatten(1).sum(1)));
}

Sample video_of(const Tensor& frames) { return {nullptr, frames, true}; }

TEST(Pipeline, RotateTurnsEventsAndPicturesAlike) {
  const Tensor square = torch::rand({3, 2, 5, 5});
  const Tensor turned =
      transformed(video_of(square), R"([{"type": "Rotate", "degrees": 90}])").values;
  EXPECT_TRUE(turned.allclose(square.rot90(1, {2, 3}), 0, 1e-5));

  // 8 to the right of the centre becomes 6.9 to the right and 4 up; a corner leaves the sensor.
  const snn::Recording recording{{{0, 18, 6, 1}, {1, 20, 0, 1}}, {21, 13}, 0, 2};
  const Sample events{std::make_shared<snn::Recording>(recording)};
  const char* by_30 = R"([{"type": "Rotate", "degrees": 30}])";
  EXPECT_THAT(transformed(events, by_30).recording->events,
              testing::ElementsAre(snn::Event{0, 17, 2, 1}));
  const Sample frames = transformed(events, R"([{"type": "Frames", "steps": 1}])");
  EXPECT_EQ(transformed(frames, by_30).values[0][1].argmax().item<int64_t>(), 2 * 21 + 17);
}

TEST(Pipeline, NoisePerFrameDiffersBetweenFramesButNotChannels) {
  const Tensor noise = transformed(video_of(torch::zeros({20, 2, 30, 30})),
                                   R"([{"type": "RandomNoise", "level": 0.4, "per_frame": true}])")
                           .values;
  EXPECT_TRUE(noise.select(1, 0).equal(noise.select(1, 1)));
  const double hot = 1 - std::exp(-0.4);
  EXPECT_NEAR(noise.mean().item<double>(), hot, 0.01);
  EXPECT_NEAR((noise.slice(0, 1) * noise.slice(0, 0, -1)).mean().item<double>(), hot * hot, 0.01);
}

TEST(Pipeline, FramesMatchBidl) {
  const auto golden =
      Description::parse(snn::test::contents(snn::test::fixture("golden/bidl_framing.json")));
  ASSERT_EQ(golden["cases"].size(), 2U);
  for (const auto& test : golden["cases"]) {
    const auto &p = test["params"], &time = test["inputs"]["time"]["data"];
    const auto &data = test["inputs"]["data"]["data"], &cells = test["expected"]["nonzero"]["data"];
    snn::Recording recording{{}, {128, 128}, p["range"][0], p["range"][1]};
    for (size_t i = 0; i < time.size(); ++i) {
      recording.events.push_back({time[i], data[3 * i], data[3 * i + 1], data[3 * i + 2]});
    }
    const Description pipeline = {{{"type", "Downsample"}, {"size", 40}},
                                  {{"type", "Frames"},
                                   {"steps", p["timestep"]},
                                   {"step_us", p["dt"]},
                                   {"offset", p["offset"]},
                                   {"every", p["down_t"]},
                                   {"from_first_event", true},
                                   {"transpose", true}}};
    const Tensor frames =
        transformed({std::make_shared<snn::Recording>(recording)}, pipeline.dump().c_str()).values;
    const Tensor expected =
        torch::zeros(test["expected"]["frames_shape"].get<std::vector<int64_t>>(), torch::kUInt8);
    for (size_t i = 0; i < cells.size(); i += 5) {
      const auto at = [&](size_t k) { return cells[i + k].get<int64_t>(); };
      expected[at(0)][at(1)][at(2)][at(3)] = at(4);
    }
    EXPECT_TRUE(frames.equal(expected)) << test["name"];
  }
}

TEST(Pipeline, FramesByTimeAndByCount) {
  const Sample events = row_of_events({0, 9, 10, 11, 12, 13, 29}, 30);
  const auto counts = [&](const char* frames) { return per_frame(transformed(events, frames)); };
  using Counts = std::vector<double>;
  EXPECT_EQ(counts(R"([{"type": "Frames", "steps": 3}])"), (Counts{2, 4, 1}));
  EXPECT_EQ(counts(R"([{"type": "Frames", "steps": 3, "by": "count"}])"), (Counts{2, 2, 3}));
  // A clip that is shorter than the window, and an empty window.
  EXPECT_EQ(counts(R"([{"type": "Frames", "steps": 3, "step_us": 20, "random_start": true}])"),
            (Counts{6, 1, 0}));
  EXPECT_EQ(counts(R"([{"type": "Frames", "steps": 2, "step_us": 20, "offset": 5}])"),
            (Counts{0, 0}));
}

TEST(Pipeline, FramesThatSpanARecordingShareItEvenly) {
  for (const int64_t count : {7, 30, 31, 59, 100, 117}) {
    std::vector<int64_t> times(count);
    std::iota(times.begin(), times.end(), 0);
    for (const char* frames :
         {R"([{"type": "Frames", "steps": 30}])",
          R"([{"type": "Frames", "steps": 30, "by": "count", "spread": true}])"}) {
      const auto counts = per_frame(transformed(row_of_events(times, count), frames));
      EXPECT_EQ(std::accumulate(counts.begin(), counts.end(), 0.0), count);
      EXPECT_EQ(std::ranges::min(counts), count / 30) << count << frames;
      EXPECT_EQ(std::ranges::max(counts), (count + 29) / 30) << count << frames;
    }
  }
}

TEST(Pipeline, FramesByCountDoNotPileUpUnnoticed) {
  const char* frames = R"([{"type": "Frames", "steps": 4, "by": "count"}])";
  using Counts = std::vector<double>;
  const snn::test::Warnings warnings;
  EXPECT_EQ(per_frame(transformed(row_of_events({0, 1, 2}, 3), frames)), (Counts{1, 1, 1, 0}));
  EXPECT_EQ(warnings.text(), "");
  EXPECT_EQ(per_frame(transformed(row_of_events({0, 1, 2, 3, 4, 5, 6}, 7), frames)),
            (Counts{1, 1, 1, 4}));
  EXPECT_THAT(warnings.text(), testing::HasSubstr("set 'spread'"));
}

TEST(Pipeline, AGuessedSensorNeverMovesAPixel) {
  const snn::test::TempDir dir;
  const auto file = dir.write("a.csv", "t,x,y,p\n0,20,20,1\n9,30,30,0\n");
  const auto load = [&](const std::string& stages, const snn::EventHints& hints = {}) {
    const auto pipeline = snn::make_pipeline(Description::parse("[" + stages + "]"));
    return snn::Loader(snn::read_samples(file, hints), pipeline).next()->input;
  };
  const std::string frames = R"({"type": "Frames", "steps": 1})";
  const std::string shrink = R"({"type": "Downsample", "size": 8})";
  const std::string flip = R"({"type": "Flip", "axis": "y", "p": 0.01})";
  const std::string crop = R"({"type": "RandomCropVideo", "size": 8})";
  const snn::test::Warnings warnings;
  for (const std::string& stages :
       {shrink + "," + frames, frames + "," + shrink, flip + "," + frames, frames + "," + flip,
        frames + "," + crop}) {
    EXPECT_ERROR(load(stages), snn::Error, "set 'sensor'") << stages;
    EXPECT_NO_THROW(load(stages, {.sensor = {128, 128}})) << stages;
  }
  for (const std::string& stage : {shrink, flip}) {
    EXPECT_ERROR(transformed(snn::read_samples(file)->get(0), ("[" + stage + "]").c_str()),
                 snn::Error, "set 'sensor'");
  }
  EXPECT_EQ(load(R"({"type": "Flip", "axis": "polarity"},)" + frames).size(-1), 31);
  EXPECT_THAT(warnings.text(), testing::HasSubstr("Frames: an event file does not state"));

  // The caller may vouch for a guess.
  const auto [width, height, polarities] = snn::read_recording(file).sensor;
  EXPECT_EQ(width * height * polarities, 31 * 31 * 2);
  EXPECT_NO_THROW(load(shrink + "," + frames, {.sensor = snn::read_recording(file).sensor}));
}

TEST(Pipeline, ARandomWindowReachesEveryPlaceThatFits) {
  const Sample events = row_of_events({0, 1, 2, 3, 4}, 5);
  std::set<int64_t> starts;
  for (int n = 0; n < 60; ++n) {
    const char* frames = R"([{"type": "Frames", "steps": 2, "step_us": 1, "random_start": true}])";
    starts.insert(transformed(events, frames, n).values[0][1].argmax().item<int64_t>());
  }
  EXPECT_EQ(starts, (std::set<int64_t>{0, 1, 2, 3}));
}

TEST(Pipeline, CountsNeverWrap) {
  const auto many = row_of_events(std::vector<int64_t>(300, 0), 1);
  const auto frames =
      transformed(many, R"([{"type": "Downsample", "size": 1}, {"type": "Frames", "steps": 1}])");
  EXPECT_EQ(frames.values.max().item<double>(), 300);
  const auto noisy = transformed(video_of(torch::full({1, 1, 2, 2}, 255, torch::kUInt8)),
                                 R"([{"type": "RandomNoise", "level": 1}])");
  EXPECT_EQ(noisy.values.max().item<double>(), 256);
}

TEST(Pipeline, NoiseIsStaticAndTheFilterRemovesIt) {
  const Tensor clean = torch::eye(6).view({6, 1, 1, 6}).repeat({1, 2, 40, 10}),
               before = clean.clone();
  const Sample noisy = transformed(video_of(clean), R"([{"type": "RandomNoise", "level": 0.4}])");
  const Tensor noise = noisy.values - clean;
  EXPECT_TRUE(clean.equal(before));
  EXPECT_TRUE(noise.equal(noise[0][0].expand_as(noise)));
  EXPECT_NEAR(noise.mean().item<double>(), 1 - std::exp(-0.4), 0.02);
  EXPECT_NEAR(noise.slice(3, 40).mean().item<double>(), 1 - std::exp(-0.4), 0.05);
  EXPECT_TRUE(transformed(noisy, R"([{"type": "HotPixelFilter"}])").values.equal(clean));
}

TEST(Pipeline, TheFilterDropsTheEventsOfAHotPixel) {
  snn::Recording recording{{{5, 1, 0, 0}, {6, 1, 0, 1}}, {2, 1}, 0, 10'000};
  const auto quiet = recording.events;
  for (int64_t t = 10; t < 20; ++t) recording.events.push_back({t, 0, 0, 1});
  const Sample sample{std::make_shared<snn::Recording>(recording)};
  EXPECT_EQ(transformed(sample, R"([{"type": "HotPixelFilter"}])").recording->events, quiet);
}

TEST(Pipeline, ACropHasOneOffsetForAllFrames) {
  const Tensor frames = torch::zeros({3, 2, 5, 5});
  frames.select(3, 2).select(2, 2).fill_(1);
  std::set<int64_t> places;
  for (int n = 0; n < 100; ++n) {
    const char* crop = R"([{"type": "RandomCropVideo", "size": 5, "padding": 1}])";
    const Tensor cut = transformed(video_of(frames), crop, n).values;
    ASSERT_TRUE(cut.equal(cut[0][0].expand_as(frames)));
    places.insert(cut[0][0].argmax().item<int64_t>());
  }
  EXPECT_EQ(places, (std::set<int64_t>{6, 7, 8, 11, 12, 13, 16, 17, 18}));
}

TEST(Pipeline, FlippingEventsEqualsFlippingTheirFrames) {
  const Sample events{std::make_shared<snn::Recording>(
      snn::Recording{{{0, 0, 1, 1}, {1, 2, 0, 0}, {1, 2, 1, 1}}, {3, 4}, 0, 2})};
  const std::string frames = R"({"type": "Frames", "steps": 2})";
  for (const std::string axis : {"x", "y", "polarity"}) {
    const std::string flip = R"({"type": "Flip", "p": 1, "axis": ")" + axis + "\"}";
    const Tensor first = transformed(events, ("[" + flip + "," + frames + "]").c_str()).values;
    EXPECT_TRUE(first.equal(transformed(events, ("[" + frames + "," + flip + "]").c_str()).values));
    EXPECT_FALSE(first.equal(transformed(events, ("[" + frames + "]").c_str()).values));
  }
}

TEST(Pipeline, AMovingDotGivesOnEventsAheadAndOffEventsBehind) {
  const Sample dot{nullptr, torch::ones({1, 1, 1})};
  const Tensor events = transformed(dot, R"([
      {"type": "Saccade", "steps": 3, "size": [1, 3], "path": [[-1, 0], [0, 0]]},
      {"type": "FrameDifference", "threshold": 0.25}])")
                            .values;
  EXPECT_TRUE(events.equal(
      torch::tensor({2, 0, 0, 0, 2, 0}, torch::kUInt8).view({2, 1, 3}).expand({2, 2, 1, 3})));
}

TEST(Pipeline, MistakesNameTheCure) {
  const Sample events = row_of_events({0}, 1);
  EXPECT_ERROR(transformed(events, R"([{"type": "Flatten"}])"), snn::Error, "put Frames before");
  EXPECT_ERROR(transformed(events, R"([{"type": "Frames", "steps": 0}])"), snn::OptionError,
               "0.steps");
}

TEST(FrameReader, StreamsWhatFramesCuts) {
  SNN_REQUIRE_DATA("event_formats");
  const auto file = snn::test::data("event_formats/sample.aedat4");
  snn::FrameReader camera(snn::EventReader(file), 25'000, 30, 40);
  std::vector<Tensor> frames;
  while (auto frame = camera.next()) frames.push_back(*frame);
  const Sample whole = transformed(snn::read_samples(file)->get(0), R"([
      {"type": "Downsample", "size": [30, 40]}, {"type": "Frames", "steps": 24, "step_us": 25000}])");
  EXPECT_TRUE(torch::cat(frames).equal(whole.values.to(torch::kFloat32)));
  EXPECT_EQ(whole.values.sum().item<int64_t>(), 111'954);
}

snn::DatasetPtr numbered_clips(int64_t count) {
  return snn::tensor_dataset(
      torch::arange(count).view({-1, 1, 1, 1, 1}).expand({count, 2, 1, 4, 4}), torch::arange(count),
      true);
}

Tensor epoch_of(snn::Loader& loader, bool labels) {
  std::vector<Tensor> parts;
  for (const auto& batch : loader)
    parts.push_back(labels ? batch.labels : batch.input.transpose(0, 1));
  return torch::cat(parts);
}

TEST(Loader, EachEpochIsANewOrderOfAllSamples) {
  snn::Loader loader(numbered_clips(23), {}, snn::LoaderOptions().batch_size(5).shuffle(true));
  const Tensor first = epoch_of(loader, true), second = epoch_of(loader, true);
  EXPECT_FALSE(first.equal(second));
  EXPECT_TRUE(std::get<0>(second.sort()).equal(torch::arange(23)));
  loader.rewind();
  EXPECT_TRUE(epoch_of(loader, false).flatten(1).amax(1).to(torch::kInt64).equal(first));
}

TEST(Loader, ContinuesFromItsStateWhateverIsCached) {
  const auto noise = snn::make_pipeline(
      {{{"type", "Normalize"}, {"std", 2}}, {{"type", "RandomNoise"}, {"level", 0.5}}});
  auto options = snn::LoaderOptions().batch_size(4).shuffle(true);
  snn::Loader used(numbered_clips(10), noise, options);
  snn::Loader fresh(numbered_clips(10), noise, options.cache_mb(0));
  epoch_of(used, true);
  used.next();
  for (size_t i = 0; i < used.declared_state().size(); ++i) {
    fresh.declared_state()[i].set(used.declared_state()[i].get());
  }
  const Tensor rest = epoch_of(used, false);
  EXPECT_EQ(rest.size(0), 6);
  EXPECT_TRUE(rest.equal(epoch_of(fresh, false)));
}

TEST(Loader, AStillImageIsRepeatedWithoutACopy) {
  const auto images = snn::tensor_dataset(torch::rand({3, 5}), torch::arange(3), false);
  const Tensor input = snn::Loader(images, {}, snn::LoaderOptions().steps(7)).next()->input;
  EXPECT_EQ(input.sizes(), (c10::IntArrayRef{7, 3, 5}));
  EXPECT_EQ(input.stride(0), 0);
  EXPECT_ERROR(snn::Loader(images, {}).next(), snn::Error, "number of 'steps'");
}

TEST(Loader, HeldOutSamplesAreInNoOtherPart) {
  const auto [kept, held] = snn::hold_out(numbered_clips(50), 0.2);
  std::set<int64_t> labels;
  for (const auto& part : {kept, held}) {
    for (int64_t i = 0; i < part->size(); ++i) labels.insert(part->label(i));
  }
  EXPECT_EQ(held->size(), 10);
  EXPECT_EQ(kept->size(), 40);
  EXPECT_EQ(labels.size(), 50U);
}

}  // namespace
