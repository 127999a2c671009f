// Neurons, connections, encoders, stimuli and monitors against closed forms and plain loops.
#include "networks.h"
#include "snn/modules/bidl.h"
#include "snn/modules/biophysical.h"
#include "snn/modules/decoders.h"
#include "snn/modules/encoders.h"
#include "snn/modules/functional.h"
#include "snn/modules/layer.h"
#include "snn/modules/linear.h"
#include "snn/modules/pooling.h"
#include "snn/modules/sparse.h"
#include "snn/modules/stimuli.h"

namespace snn::test {
namespace {

double mean_of(const Tensor& values) { return values.to(at::kDouble).mean().item<double>(); }

// Compares a model's spikes and voltages with a plain loop, which returns whether it fired.
void expect_euler(Module& neuron, const NamedInputs& inputs, double& v,
                  const std::function<bool()>& step) {
  neuron.to(torch::kFloat64);
  int spikes = 0;
  for (int t = 0; t < 300; ++t) {
    const bool fired = step();
    spikes += fired;
    ASSERT_EQ(neuron.step(inputs).item<double>(), fired) << t;
    ASSERT_NEAR(dynamic_cast<NeuronImpl&>(neuron).voltage().item<double>(), v, 1e-6) << t;
  }
  EXPECT_GE(spikes, 2);
}

Tensor one(double value) { return torch::full({1, 1}, value, at::kDouble); }

TEST(Neurons, BiophysicalModelsFollowTheirEquations) {
  double v = -65, u = -13;
  expect_euler(*Izhikevich(IzhikevichOptions(1).dt(0.5)), {{"", one(12)}}, v, [&] {
    std::tie(v, u) =
        std::pair(v + 0.5 * (0.04 * v * v + 5 * v + 140 - u + 12), u + 0.5 * 0.02 * (0.2 * v - u));
    return v > 30 && (v = -65, u += 8, true);
  });
  v = -70.6, u = 0;
  expect_euler(*AdEx(AdExOptions(1).dt(0.25)), {{"", one(1200)}}, v, [&] {
    const double current = 30 * (-70.6 - v + 2 * std::exp((v + 50.4) / 2)) - u + 1200;
    u += 0.25 / 144 * (4 * (v + 70.6) - u);
    v += 0.25 / 281 * current;
    return v > 20 && (v = -70.6, u += 80.5, true);
  });
  double excitation = 0, inhibition = 0;
  v = -60;
  expect_euler(*CobaLIF(1), {{"excitatory", one(0.2)}, {"inhibitory", one(0.05)}}, v, [&] {
    excitation = excitation * std::exp(-0.2) + 0.2;
    inhibition = inhibition * std::exp(-0.1) + 0.05;
    v += (-60 - v - excitation * v + inhibition * (-80 - v)) / 20;
    return v > -50 && (v = -60, true);
  });
}

TEST(Neurons, StochasticOnesFireWithTheStatedProbability) {
  StochasticLIF cells(StochasticLIFOptions(2000).decay(0.0));
  EXPECT_NEAR(mean_of(cells->run(torch::full({1, 2000}, 0.7), 50)), 1 - std::exp(-0.7), 0.01);
}

TEST(Neurons, TheWinnerTakesAllAtEachPlace) {
  for (const auto dtype : {torch::kFloat32, torch::kFloat64}) {
    IF row(IFOptions().winner_take_all(true)), image(IFOptions().winner_take_all(true));
    row->to(dtype);
    image->to(dtype);
    EXPECT_TRUE(same(row(torch::tensor({{2.0, 3.0, 0.5}})), torch::tensor({{0, 1, 0}})));
    EXPECT_TRUE(same(row->voltage(), torch::tensor({{0.0, 0.0, 0.5}})));
    const Tensor x = 1.2 * torch::rand({2, 5, 3, 4});
    EXPECT_TRUE(same(image(x), (x == x.amax(1, true)) & (x > 1)));
  }
}

TEST(Neurons, WideOnesWithTheirOwnParametersMatchThePureFunction) {
  const auto options = CubaLIFOptions(Shape{5, 3, 7})
                           .decay(torch::rand({5, 3, 7}))
                           .threshold(0.5 + torch::rand(5))
                           .refractory(2);
  const Tensor input = torch::rand({9, 2, 5, 3, 7});
  on_every_target([&] {
    CubaLIF cells(options);
    const Tensor spikes = cells->run(input);
    functional::Step step;
    for (int64_t t = 0; t < 9; ++t) {
      step = functional::neuron_step(options, input[t], step.state);
      ASSERT_TRUE(same(spikes[t], step.output));
    }
    EXPECT_TRUE(close(cells->voltage(), step.state[0], 1e-6));
  });
}

TEST(Neurons, TooManySayHowMuchMemoryTheyNeed) {
  EXPECT_ERROR(build(R"({"type": "LIF", "shape": 1000000000000})")->run(1), Error, "need 4e+03 GB");
}

TEST(Traces, RememberRecentSpikesAndTheLastOne) {
  Input cells(InputOptions(2).trace(TraceOptions().decay(0.5).history(3).times(true)));
  cells->run(
      torch::tensor({{1.F, 0.F}, {1.F, 0.F}, {0.F, 0.F}, {1.F, 0.F}, {0.F, 0.F}}).unsqueeze(1));
  EXPECT_TRUE(same(cells->trace()->value, torch::tensor({{0.5 + 0.125 + 0.0625, 0.0}})));
  EXPECT_TRUE(same(cells->trace()->recent[0], torch::tensor({{0, 0}, {1, 0}, {0, 0}})));
  EXPECT_TRUE(same(cells->trace()->last_spike, torch::tensor({{3, -1}})));
}

TEST(Encoders, PoissonSpikesHaveTheRateAndIrregularityOfAPoissonProcess) {
  for (const double p : {0.0005, 0.04, 0.6}) {
    PoissonEncoder encoder(PoissonEncoderOptions().rate(1000 * p));
    const Tensor spikes = encoder->run(torch::ones({2, 500}), 1000);
    const double error = 4 * std::sqrt(p / 1e6);
    EXPECT_NEAR(mean_of(spikes), p, error);
    EXPECT_NEAR(mean_of(spikes.slice(0, 1) * spikes.slice(0, 0, -1)), p * p,
                error * std::sqrt(4 * p));
    EXPECT_NEAR(mean_of(spikes.select(1, 0) * spikes.select(1, 1)), p * p,
                error * std::sqrt(4 * p));
  }
  PoissonEncoder encoder;
  const Tensor x = torch::rand({2, 33});
  const Clock start = encoder->clock();
  const Tensor spikes = encoder->run(x, 40);
  EXPECT_TRUE(same(spikes, functional::poisson(x.repeat({40, 1, 1}), start)));
  encoder->reset_state();
  EXPECT_FALSE(same(encoder->run(x, 40), spikes));
}

TEST(Encoders, LatencyAndTheDecoders) {
  const Tensor spikes = LatencyEncoder(5)->run(torch::tensor({{1.0, 0.5, 0.05, 0.0}}), 6);
  EXPECT_TRUE(same(spikes.nonzero(), torch::tensor({{0, 0, 0}, {2, 0, 1}, {4, 0, 2}})));
  EXPECT_TRUE(
      close(FirstSpikeDecoder()->run(spikes)[-1], torch::tensor({{1.0, 1 / 3.0, 0.2, 0.0}}), 1e-7));
  Sequential net(IF(1), LastVoltageDecoder());
  EXPECT_TRUE(
      same(net->run(torch::full({1, 1}, 0.5), 4).view(-1), torch::tensor({0.5, 1.0, 0.0, 0.5})));
}

TEST(Connections, RandomWiringHasTheStatedStatistics) {
  const Sparse drawn(SparseOptions(500, 400)
                         .probability(0.1)
                         .source_range(Shape{100, 500})
                         .autapses(false)
                         .delay(2.0)
                         .max_delay(5));
  EXPECT_NEAR(drawn->weight.numel(), 15970, 4 * 120);
  EXPECT_EQ(drawn->sources().min().item<int64_t>(), 100);
  EXPECT_FALSE((drawn->sources() == drawn->targets).any().item<bool>());
  EXPECT_NEAR(mean_of(drawn->delay), 3.5, 0.05);
  EXPECT_EQ(
      drawn->weight.element_size() + drawn->targets.element_size() + drawn->delay.element_size(),
      10);
  const Sparse fixed(SparseOptions(50, 400).in_degree(30));
  EXPECT_TRUE(same(fixed->targets.bincount(), torch::full({400}, 30)));
  EXPECT_EQ(std::get<0>(at::_unique(fixed->sources() * 400 + fixed->targets)).numel(), 12000);

  const std::map<std::string, double> variances = {
      {"default", 1 / 900.0},         {"uniform", 1 / 12.0},
      {"scaled_uniform", 1 / 3600.0}, {"normal", 1},
      {"xavier_uniform", 2 / 500.0},  {"xavier_normal", 2 / 500.0},
      {"kaiming_uniform", 2 / 300.0}, {"kaiming_normal", 2 / 300.0}};
  for (const auto& [type, variance] : variances) {
    EXPECT_NEAR(
        Linear(LinearOptions(300, 200).init(type.c_str()))->weight.var().item<double>() / variance,
        1, 0.03)
        << type;
  }
}

TEST(Connections, ParallelSynapsesCarryAnyNumberOfSpikesInFlight) {
  Sequential net(SequentialOptions().dt(0.5));
  net->push_back(Sparse(SparseOptions(2, 1)
                            .synapses(torch::tensor({{1, 0}, {1, 0}, {1, 0}}))
                            .weight(Values{1, 10, 100})
                            .delay_ms(Values{2.5, 0, 1})));
  const Tensor input = random_spikes({30, 1, 2}, 0.6),
               sent = at::constant_pad_nd(input.select(2, 1).view(-1), {5, 0});
  EXPECT_TRUE(same(net->run(input).view(-1),
                   sent.slice(0, 0, 30) + 10 * sent.slice(0, 5) + 100 * sent.slice(0, 3, 33)));
}

TEST(Connections, BadOptionsAreNamed) {
  EXPECT_ERROR(Linear(LinearOptions(2, 2).delay(-1.0)), OptionError, "delay: cannot be negative");
  EXPECT_ERROR(Linear(LinearOptions(2, 2).delay_ms(0.25).dt(0.1))->forward(torch::ones({1, 2})),
               Error, "0.25 ms is no multiple of dt = 0.1");
  EXPECT_ERROR(Linear(LinearOptions(2, 3).mask(torch::ones({2, 3}))), OptionError,
               "mask: expected [3, 2], got [2, 3]");
  EXPECT_ERROR(Linear(2000000, 2000000), OptionError, "need 1.6e+04 GB");
  EXPECT_ERROR(Sparse(SparseOptions(10000000, 10000000).probability(0.01)), OptionError,
               "need 8e+03 GB");
  EXPECT_ERROR(Sparse(SparseOptions(2, 2).synapses(torch::tensor({{0, 2}}))), OptionError,
               "is no pair");
}

TEST(Pooling, SparseSpikesPoolAsTheirTensorDoes) {
  const Tensor input = 2 * random_spikes({3, 2, 5, 9, 8}, 0.02), spikes = input.flatten(0, 1) / 2;
  const auto pooled = [&](const Member& pool) {
    return Sequential(IF(), pool)->run(input).flatten(0, 1);
  };
  EXPECT_TRUE(same(pooled(MaxPool2d(PoolOptions(3).stride(Shape(2)).padding(1))),
                   at::max_pool2d(spikes, 3, 2, 1)));
  EXPECT_TRUE(same(pooled(AvgPool2d(2)), at::avg_pool2d(spikes, 2)));
  EXPECT_TRUE(close(pooled(AdaptiveAvgPool2d(4)), at::adaptive_avg_pool2d(spikes, {4, 4}), 1e-7));
}

TEST(Norms, TheThirdModeFindsTheStatisticsAtBatchOneWhileFrozen) {
  BatchNorm norm(BatchNormOptions(3).momentum(0));
  freeze(*norm);
  adapt_norms(*norm);
  const Tensor x = 5 + 2 * torch::randn({200, 1, 3});
  norm->run(x);
  EXPECT_TRUE(close(norm->running_mean, x.mean(0)[0], 1e-4));
  EXPECT_TRUE(close(norm->running_var, x.select(1, 0).var({0}, 0), 1e-3));
}

TEST(Monitors, RecordWhatStimuliCause) {
  Network net(NetworkOptions().dt(0.5));
  net->add("pulses", SpikeSource(SpikeSourceOptions(2)
                                     .spikes(torch::tensor({{2.0, 1.0}, {0.5, 0.0}, {9.0, 0.0}}))
                                     .stop(5)));
  net->add("step", CurrentSource(CurrentSourceOptions(2).amplitude({0.25, 0}).start(1).stop(2)));
  net->add("cells", IF(IFOptions(2).threshold(0.9)));
  net->link("pulses", "cells");
  net->link("step", "cells");
  net->tap("spikes", "cells", SpikeMonitor());
  net->tap("voltage", "cells", StateMonitor(StateMonitorOptions("v").neurons(Shape{0}).every(2)));
  net->tap("rate", "cells", RateMonitor(4));
  net->run(3);
  net->run(17);
  EXPECT_TRUE(
      same(net->get<SpikeMonitor>("spikes")->spikes(), torch::tensor({{1, 0, 0}, {4, 0, 1}})));
  EXPECT_TRUE(same(net->get<StateMonitor>("voltage")->values().view(-1).slice(0, 0, 4),
                   torch::tensor({0.0, 0.25, 0.5, 0.5})));
  EXPECT_TRUE(close(net->get<RateMonitor>("rate")->rates().view(-1),
                    torch::tensor({250, 250, 0, 0, 0}), 1e-4));
}

TEST(Bidl, EveryNormFollowsItsMomentum) {
  const auto options = SeqClif3Flif2DgItoutOptions().input({2, 8, 8}).channels({3, 4, 5});
  const Tensor frame = torch::rand({4, 2, 8, 8});
  const auto means_after_a_step = [&](double momentum) {
    torch::manual_seed(1);
    SeqClif3Flif2DgItout net(SeqClif3Flif2DgItoutOptions(options).norm_momentum(momentum));
    net(frame);
    std::vector<Tensor> means;
    for (const auto& buffer : net->named_buffers()) {
      if (buffer.key().ends_with("running_mean")) means.push_back(buffer.value());
    }
    return torch::cat(means);
  };
  EXPECT_TRUE(close(means_after_a_step(0.25) * 4, means_after_a_step(1), 1e-6));
}

TEST(Trace, EqualsItsFunctionAndRefusesAnotherShape) {
  Input cells(InputOptions().trace(TraceOptions(5)));
  const Tensor spikes = random_spikes({6, 1, 4});
  cells->run(spikes);
  Tensor expected = torch::zeros({1, 4});
  for (const Tensor& step : spikes.unbind())
    expected = functional::trace_step(expected, step, TraceOptions(5));
  EXPECT_TRUE(close(cells->trace()->value, expected, 1e-6));
  EXPECT_ERROR(cells(torch::ones({1, 4096})), ShapeError, "call reset_state()");
}

}  // namespace
}  // namespace snn::test
