#include "snn/io/serving.h"

#include "networks.h"
#include "snn/snn.h"

namespace snn::test {
namespace {

TEST(Serving, OneCallLoadsANetworkThatNeitherLearnsNorRecords) {
  const TempDir dir;
  Sequential net(Linear(4, 5), BatchNorm(5), LIF(LIFOptions(5).threshold(0.2)));
  const Tensor input = torch::rand({9, 3, 4});
  net->run(input);  // it is saved in the middle of a sample
  STDP rule(net, STDPOptions().a_plus(1));
  save_checkpoint(dir / "net.pt", net, rule);
  net->eval();
  net->reset_state();
  const auto loaded = load_for_inference(dir / "net.pt");
  loaded->train();
  EXPECT_TRUE(same(loaded->run(input), net->run(input)));
}

TEST(Serving, StreamsShareTheirWeights) {
  Server server(*Sequential(Linear(2500, 2000), LIF()));  // 19 MiB
  std::vector<Server::Stream> streams;
  const int64_t before = resident_mib();
  for (int k = 0; k < 12; ++k) streams.emplace_back(server.open()).step(torch::ones({1, 2500}));
  EXPECT_LT(resident_mib() - before, 4 * 19);
}

TEST(Serving, MemoryIsFlatOverAMillionFrames) {
  Server server(*Sequential(PoissonEncoder(), Linear(LinearOptions(2, 4).delay(2)), LIF()));
  Framer framer(FramerOptions().step_us(10).sensor(1));
  Server::Stream lasting = server.open(), passing = server.open();
  int64_t early = 0;
  for (int64_t t = 0; t <= 500'000; ++t) {
    if (t == 20'000) early = resident_mib();
    if (t % 1000 == 0) passing = server.open(t);
    framer.push(std::array{Event{10 * t, 0, 0, 1}});
    while (const auto frame = framer.next()) {
      lasting.step(frame->flatten(1));
      passing.step(frame->flatten(1));
    }
  }
  EXPECT_EQ(lasting.steps(), 500'000);
  EXPECT_EQ(passing.steps(), 1);
  EXPECT_LE(resident_mib() - early, 2);
}

TEST(Serving, AFaultyFrameIsNamedAndHarmsNoOtherStream) {
  Server server(*Sequential(Linear(LinearOptions(2, 1).weight(1.0).bias(false)), CountDecoder()));
  Server::Stream a = server.open(), b = server.open();
  EXPECT_ERROR(a.step(torch::ones({2, 2})), ShapeError, "one frame at a time");
  EXPECT_THROW(a.step(torch::ones({1, 3})), ShapeError);
  EXPECT_ERROR(Server::step({&a, &a}, torch::ones({2, 2})), Error, "named twice");
  EXPECT_ERROR(Server::step({&a, &b}, torch::ones({3, 2})), ShapeError, "one frame for each");
  b.step(torch::ones({1, 2}));
  EXPECT_TRUE(same(Server::step({&a, &b}, torch::ones({2, 2})), torch::tensor({{2}, {4}})));
}

TEST(Framer, PacketsOfAnySizeGiveTheFramesOfTheWholeRecording) {
  Recording recording{{}, {6, 4}, 0, 1000};
  for (int k = 0; k < 300; ++k) {
    if (k < 100 || k > 200)
      recording.events.push_back({3 * k, static_cast<uint16_t>(k * 7 % 6),
                                  static_cast<uint16_t>(k % 4), static_cast<uint8_t>(k % 3 % 2)});
  }
  for (const bool binary : {false, true}) {
    Sample whole{std::make_shared<Recording>(recording)};
    Dice dice({0}, 0);
    for (const auto& transform :
         make_pipeline({{{"type", "Downsample"}, {"size", {2, 3}}},
                        {{"type", "Frames"}, {"steps", 10}, {"step_us", 100}, {"binary", binary}}}))
      whole = (*transform)(whole, dice);
    for (const size_t packet : {1, 7, 500}) {
      Framer framer(
          FramerOptions().step_us(100).sensor(Shape{4, 6}).size(Shape{2, 3}).binary(binary));
      std::vector<Tensor> frames;
      for (std::span<const Event> rest = recording.events; !rest.empty();) {
        framer.push(rest.first(std::min(packet, rest.size())));
        rest = rest.subspan(std::min(packet, rest.size()));
        while (auto frame = framer.next()) frames.push_back(*frame);
      }
      EXPECT_EQ(frames.size(), 8);
      framer.advance_to(1000);
      while (auto frame = framer.next()) frames.push_back(*frame);
      EXPECT_TRUE(same(torch::cat(frames), whole.values));
      EXPECT_ERROR(framer.push(std::array{Event{1000, 6, 0, 0}}), Error, "camera's true size");
      framer.reset();
      framer.push(recording.events);
      EXPECT_TRUE(same(*framer.next(), whole.values.slice(0, 0, 1)));
    }
  }
}

}  // namespace
}  // namespace snn::test
