// Counts and times stay right in 16 bits, on every path, and at any dt; or they are refused.
#include "networks.h"
#include "snn/snn.h"

namespace snn::test {
namespace {

double added_up(const Tensor& values) { return values.to(at::kDouble).sum().item<double>(); }

class In16Bits : public testing::TestWithParam<torch::Dtype> {
 protected:
  static std::shared_ptr<Module> make(const std::string& json) {
    const auto module = build(json);
    module->to(GetParam());
    return module;
  }
};
INSTANTIATE_TEST_SUITE_P(Types, In16Bits, testing::Values(at::kHalf, at::kBFloat16));

TEST_P(In16Bits, ALongRefractoryPeriodEnds) {
  const auto cell = make(R"({"type": "LIF", "shape": 1, "refractory": 300})");
  EXPECT_EQ(added_up(cell->run(torch::full({1, 1}, 2.0), 1204)), 4);
}

TEST_P(In16Bits, ARateMonitorCountsManySpikes) {
  RateMonitor monitor(RateMonitorOptions(1000));
  monitor->to(GetParam());
  const Tensor spikes = torch::zeros({1000, 1, 4000});
  spikes.slice(0, 0, 1000, 50).fill_(1);
  monitor->run(spikes);
  EXPECT_EQ(added_up(monitor->rates()), 20);
}

TEST_P(In16Bits, DecodersAndEncodersCountPastTheirPrecision) {
  EXPECT_EQ(added_up(make(R"({"type": "CountDecoder"})")->run(torch::ones({1, 1}), 4096)[-1]),
            4096);

  const Tensor spikes = torch::zeros({1000, 1, 2});
  spikes[300][0][0] = 1;
  spikes[900][0][1] = 1;
  const Tensor scores = make(R"({"type": "FirstSpikeDecoder"})")->run(spikes)[-1][0];
  EXPECT_NEAR(added_up(scores[0]) / added_up(scores[1]), 901.0 / 301, 0.02);

  const auto encoder = make(R"({"type": "LatencyEncoder", "duration": 1001})");
  const Tensor fired = encoder->run(torch::tensor({{0.125F, 0.375F, 0.5F}}), 1001).nonzero();
  EXPECT_TRUE(same(fired.select(1, 0), torch::tensor({500, 625, 875})));
}

TEST(Steps, ThatAreTooLongAreRefusedUntilTheyAreShortened) {
  const auto after_dt = [](Module& module, double dt, const std::function<Tensor()>& run) {
    set_dt(module, dt);
    return added_up(run());
  };
  LIF cell(LIFOptions(1).tau(0.4).form("exponential"));
  const auto settle = [&] { return cell->run(torch::full({1, 1}, 0.5), 100); };
  EXPECT_ERROR(settle(), Error, "dt");
  EXPECT_EQ(after_dt(*cell, 0.1, settle), 0);

  PoissonSource source(PoissonSourceOptions(10).rate(20000.0).counts(false));
  const auto second = [&] { return source->run(std::lround(1000 / source->dt())); };
  EXPECT_ERROR(after_dt(*source, 0.1, second), Error, "make dt at most 0.05 ms");
  EXPECT_NEAR(after_dt(*source, 0.025, second) / 10, 20000, 200);
}

TEST(Steps, StrongInhibitionNeverMakesANeuronFire) {
  for (const double strength : {67.0, 600.0}) {
    EXPECT_EQ(added_up(Izhikevich(IzhikevichOptions(1).current(-strength))->run(200)), 0);
    CobaLIF cell(1);
    const NamedInputs input = {{"inhibitory", torch::full({1, 1}, strength)}};
    EXPECT_EQ(added_up(cell->run(input, {""}, 200)[""]), 0);
    EXPECT_NEAR(added_up(cell->voltage()), -80, 0.1);
  }
}

TEST(Ranges, ThatAreExceededAreNamed) {
  Linear link(LinearOptions(1, 1).weight(1e5));
  EXPECT_ERROR(link->to(at::kHalf), Error, "use bfloat16");
  EXPECT_EQ(link->weight.item<double>(), 1e5);
  const Warnings warnings;
  build(R"({"type": "LatencyEncoder", "duration": 4})")->run(torch::full({1, 1}, 255.0), 4);
  EXPECT_THAT(warnings.text(), testing::HasSubstr("scale them to at most 1"));
}

TEST(Operations, AreSpikesTimesFanOutOnEveryPath) {
  const Tensor mask = torch::rand({30, 40}) < 0.5;
  for (const double rate : {0.02, 0.9, 1.0}) {  // events, and BLAS or oneDNN
    for (const auto dtype : {at::kFloat, at::kDouble}) {
      const auto counted = [&](Module& link, const Tensor& spikes) {
        link.to(dtype);
        link.run(spikes);
        link.run(spikes[0], 3);
        return static_cast<double>(link.activity().operations);
      };
      const auto arrivals = [](const Tensor& spikes) {
        return spikes.sum({0, 1}) + 3 * spikes[0].sum(0);
      };
      const Tensor spikes = random_spikes({5, 16, 40}, rate);
      EXPECT_EQ(counted(*Linear(40, 30), spikes), added_up(arrivals(spikes)) * 30);
      EXPECT_EQ(counted(*Linear(LinearOptions(40, 30).mask(mask)), spikes),
                added_up(arrivals(spikes) * mask.sum(0)));
      const Tensor images = random_spikes({5, 4, 2, 7, 7}, rate);
      const Tensor reached = conv2d(arrivals(images), torch::ones({3, 2, 3, 3}), {}, 2, 1);
      EXPECT_EQ(counted(*Conv2d(Conv2dOptions(2, 3, 3).stride(2).padding(1)), images),
                added_up(reached));
    }
  }
}

}  // namespace
}  // namespace snn::test
