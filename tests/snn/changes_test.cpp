// What users change after construction takes effect everywhere, or is refused.
#include <future>

#include "networks.h"
#include "snn/snn.h"

namespace snn::test {
namespace {

double sum_of(const Tensor& values) { return values.to(at::kDouble).sum().item<double>(); }

std::shared_ptr<Module> reloaded(Module& module) {
  const TempDir dir;
  save_checkpoint(dir / "x.pt", module);
  return load_checkpoint(dir / "x.pt").network;
}

TEST(Changes, AThresholdReachesTheLiveModuleAndItsCheckpoint) {
  for (const auto& [threshold, spikes] : {std::pair(0.2, 80), {1.0, 20}, {1000.0, 0}}) {
    Sequential net(LIF(LIFOptions(4).threshold(2.5)));
    const Tensor input = torch::full({20, 1, 4}, 0.3);
    net->get<LIF>("0")->options.threshold(threshold);
    EXPECT_EQ(sum_of(reloaded(*net)->run(input)), spikes);
    EXPECT_EQ(sum_of(net->run(input)), spikes);
    net->reset_state();
    net->to(torch::kCPU);
    EXPECT_EQ(sum_of(net->run(input)), spikes);
  }
}

TEST(Changes, ARateAppliesFromTheNextCall) {
  PoissonSource source(PoissonSourceOptions(1000).rate(10.0));
  source->run(1);
  source->options.rate(200.0);
  EXPECT_NEAR(sum_of(source->run(1000)) / 1000, 200, 3);
}

TEST(Changes, ThoseThatCannotApplyNameTheCure) {
  Linear link(4, 2);
  const Tensor input = torch::ones({1, 4});
  link->options.out_features(3);
  EXPECT_ERROR(link->forward(input), OptionError, "set it back to 2");
  link->options.out_features(2).weight(0.5);
  EXPECT_ERROR(link->clone(), OptionError, "call reset_parameters()");
  link->reset_parameters();
  EXPECT_TRUE(same(link->weight, torch::full({2, 4}, 0.5)));
  link->bias.set_data(torch::zeros(1));
  EXPECT_ERROR(link->forward(input), ShapeError, "assign a tensor of that shape");
}

TEST(Changes, AnAssignedWeightIsSavedAndGoesOnLearning) {
  Linear link(LinearOptions(4, 2).bias(false).weight(0.0));
  SGD sgd(link->parameters(), SGDOptions().lr(0.25));
  link->weight = torch::ones({2, 4});
  const Tensor input = torch::ones({1, 1, 4});
  EXPECT_EQ(sum_of(reloaded(*link)->run(input)), 8);
  BPTT bptt(link);
  bptt.backward(torch::ones_like(link->run(input)));
  sgd.step();
  EXPECT_EQ(sum_of(link->run(input)), 6);
}

TEST(Changes, AReplacedMemberRuns) {
  Sequential net(Linear(4, 4), Linear(LinearOptions(4, 2).weight(1.0).bias(false)));
  EXPECT_NE(sum_of(net->forward(torch::ones({1, 4}))), 0);
  net->replace_module("1", Linear(LinearOptions(4, 2).weight(0.0).bias(false)));
  EXPECT_EQ(sum_of(net->forward(torch::ones({1, 4}))), 0);
  net->unregister_module("1");
  EXPECT_ERROR(net->forward(torch::ones({1, 4})), Error, "'1' was unregistered");
}

TEST(Changes, ALoadIsNoticedUnderInferenceMode) {
  const c10::InferenceMode mode;
  BidlLif cells(BidlLifOptions(4).theta(0.5)), trained(BidlLifOptions(4).theta(100.0));
  EXPECT_EQ(sum_of(cells->run(torch::ones({5, 1, 4}))), 20);
  cells->reset_state();
  load_state_dict(*cells, state_dict(*trained));
  EXPECT_EQ(sum_of(cells->run(torch::ones({5, 1, 4}))), 0);
}

TEST(Changes, ALoneModuleKeepsTheDtThatItWasGiven) {
  LIF cells(LIFOptions(2).tau(10.0));
  set_dt(*cells, 0.1);
  const auto copy = reloaded(*cells);
  EXPECT_EQ(copy->dt(), 0.1);
  set_dt(*copy, 0.5);  // it has not become an option
  EXPECT_EQ(copy->dt(), 0.5);
}

TEST(Changes, SparseWeightsOutlastANewDt) {
  Sparse link(SparseOptions(20, 20).probability(0.5).weight(1.0).delay_ms(1.0).max_delay_ms(4.0));
  link->weight.fill_(7);
  Network net(NetworkOptions().dt(0.5));
  net->add("cells", LIF(20));
  net->connect("loop", "cells", "cells", link);
  EXPECT_TRUE(link->weight.eq(7).all().item<bool>());
  EXPECT_EQ(link->delay.max().item<int64_t>(), 8);
}

TEST(Description, AnOptionMayShareItsNameWithAKeyOfTheNetwork) {
  Network net;
  net->add("a", Rescale(RescaleOptions().to("zero_mean")));
  net->add("b", LI(3));
  net->connect("ab", "a", "b", Rescale(RescaleOptions().to("unit_peak")));
  net->tap("c", "b", Rescale(RescaleOptions().to("zero_mean")));
  const Tensor input = 3 * torch::randn({2, 4, 3});
  const auto copy = reloaded(*net);
  EXPECT_TRUE(same(copy->run({{"", input}}, {"c"})["c"], net->run({{"", input}}, {"c"})["c"]));
}

TEST(Order, ADefaultDelayIsTheSameAfterALoad) {
  Network net;
  net->add("a", LIF(8));
  net->tap("drop", "a", Dropout(0.1));
  net->add("b", LIF(8));
  net->connect("ab", "drop", "b", Linear(LinearOptions(8, 8).weight(0.4).bias(false)));
  net->connect("ba", "b", "a", Linear(LinearOptions(8, 8).weight(-0.1).bias(false)));
  net->eval();
  const Tensor input = torch::rand({40, 1, 8});
  net->run(input);
  const auto copy = reloaded(*net);
  EXPECT_TRUE(same(copy->run(input), net->run(input)));
  EXPECT_EQ(find_module(*copy, "ab").as<LinearImpl>()->max_delay(), 0);
}

TEST(Order, ALayerDescribesWhatWasPushedOntoIt) {
  Layer layer(Linear(4, 4), LIF(4));
  layer->push_back(CountDecoder());
  EXPECT_EQ(module_types().create(layer->describe())->named_children().keys(), layer->names());
}

TEST(Order, ARuleBeforeTheEdgeThatClosesItsCycle) {
  const auto learned = [](bool early) {
    torch::manual_seed(1);
    Network net;
    for (const char* name : {"a", "b"}) net->add(name, LIF(LIFOptions(6).trace(TraceOptions(5.0))));
    net->connect("ba", "b", "a", Linear(LinearOptions(6, 6).weight(0.05).bias(false)));
    std::optional<STDP> rule;
    if (early) rule.emplace(net, STDPOptions().connection("ba"));
    net->connect("ab", "a", "b", Linear(LinearOptions(6, 6).weight(0.3).bias(false)));
    if (!early) rule.emplace(net, STDPOptions().connection("ba"));
    net->run(torch::rand({50, 1, 6}) * 0.6);
    const TempDir dir;
    save_checkpoint(dir / "x.pt", net, *rule);
    return sum_of(load_checkpoint(dir / "x.pt").network->parameters()[0]) / 36;
  };
  EXPECT_NEAR(learned(false), 0.01355, 1e-5);
  EXPECT_EQ(learned(true), learned(false));
}

TEST(Order, ARuleOnOneLayerIsRebuiltWithTheTraceThatItHad) {
  const Warnings warnings;
  Layer layer(Linear(LinearOptions(4, 3).weight(0.4)), LIF(3));
  Sequential net(LIF(LIFOptions(4).trace(TraceOptions(2.0))), layer);
  STDP rule(layer);
  const Tensor input = torch::rand({30, 1, 4});
  net->run(input);
  EXPECT_THAT(warnings.text(), testing::HasSubstr("give it a pre_trace"));
  const TempDir dir;
  save_checkpoint(dir / "x.pt", net, rule);
  const Model copy = load_checkpoint(dir / "x.pt");
  net->run(input);
  copy.network->run(input);
  EXPECT_TRUE(same(copy.network->parameters()[0], net->parameters()[0]));
}

TEST(Time, AnIgnoredStimulusTakesThatOfTheNetwork) {
  const auto make = [] {
    Network net;
    net->add("cells", LIF(1));
    net->add("pulse", CurrentSource(CurrentSourceOptions(1).amplitude(2.0).start(10).stop(20)));
    net->link("pulse", "cells");
    return net;
  };
  Network unbroken = make(), restored = make();
  EXPECT_EQ(sum_of(unbroken->run({}, {"cells"}, 100)["cells"]), 10);
  const TempDir dir;
  Checkpoint(*unbroken).ignore("pulse").save(dir / "x.pt");
  Checkpoint(*restored).ignore("pulse").load(dir / "x.pt");
  EXPECT_EQ(sum_of(restored->run({}, {"cells"}, 50)["cells"]), 0);
}

TEST(Time, ALateMonitorTakesThatOfTheNetwork) {
  Network net;
  SpikeMonitor late;
  net->add("source", PoissonSource(PoissonSourceOptions(4).rate(1000.0)));
  net->run(100);
  net->tap("late", "source", late);
  net->run(1);
  EXPECT_EQ(late->spikes()[0][0].item<int>(), 100);
}

// Passes its input on, after doing what the test wants.
struct Hook : Module {
  std::function<void()> action;
  void process(Ports inputs, SignalPtr& output) override {
    if (action) action();
    output = inputs[0];
  }
};

TEST(Calls, AfterAnExceptionNeedAReset) {
  const auto hook = std::make_shared<Hook>();
  Sequential net(LIF(2), hook, LIF(2));
  const Tensor input = torch::rand({10, 1, 2}), expected = net->run(input);
  hook->action = [] { throw std::logic_error("the user's own"); };
  EXPECT_THROW(net->run(input), std::logic_error);
  hook->action = nullptr;
  EXPECT_ERROR(net->run(input), Error, "call reset_state()");
  net->reset_state();
  EXPECT_TRUE(same(net->run(input), expected));
}

TEST(Calls, FromASecondThreadAreRefused) {
  const auto hook = std::make_shared<Hook>();
  LIF cells(2);
  Sequential net(cells, hook);
  const Tensor input = torch::ones({1, 2});
  hook->action = [&] {
    std::async(std::launch::async, [&] {
      EXPECT_ERROR(net->forward(input), Error, "give each thread a clone()");
      EXPECT_ERROR(cells->forward(input), Error, "another thread");
      EXPECT_ERROR(net->reset_state(), Error, "another thread");
      EXPECT_ERROR(net->clone(), Error, "another thread");
      EXPECT_ERROR(net->to(at::kDouble), Error, "another thread");
      EXPECT_ERROR(Checkpoint(*net).contents(), Error, "another thread");
    }).get();
  };
  net->forward(input);
  EXPECT_EQ(cells->clock().step, 1);
}

TEST(Calls, ThreadsMayCloneAnIdleNetworkTogether) {
  const Sequential net(Linear(4, 4), LIF(4));
  const auto clones = [&] {
    for (int k = 0; k < 100; ++k) net->clone();
  };
  auto other = std::async(std::launch::async, clones);
  EXPECT_NO_THROW(clones());
  EXPECT_NO_THROW(other.get());
}

TEST(Changes, SwitchesReachANetworkFile) {
  Sequential net(Linear(3, 2), BatchNorm(2), LIF(2));
  const Model model{
      net.ptr(), {std::make_shared<STDP>(net)}, std::make_shared<Adam>(net->parameters(), 0.1)};
  adapt_norms(*net);
  model.rules[0]->set_learning(false);
  model.optimizer->set_lr(0.5);
  const Model copy = network_load(network_save(model, NetworkSaveOptions().write(false)));
  const Tensor input = torch::rand({4, 1, 3}) * 9;
  EXPECT_TRUE(same(copy.network->run(input), net->run(input)));
  EXPECT_FALSE(copy.rules[0]->learning());
  EXPECT_EQ(copy.optimizer->lr(), 0.5);
}

TEST(Order, PartsThatAreLoadedIntoOthersAreNamed) {
  Sequential net(Layer(Linear(3, 3), LIF(3)), Layer(Linear(3, 3), LIF(3)));
  STDP first(net, STDPOptions().connection("0")), second(net, STDPOptions().connection("1"));
  const auto weights = net->parameters();
  Adam adam({weights[0], weights[2]}, 0.1), reversed({weights[2], weights[0]}, 0.1),
      faster({weights[0], weights[2]}, 0.2);
  const TempDir dir;
  save_checkpoint(dir / "x.pt", net, first, second, adam);
  EXPECT_ERROR(load_checkpoint(dir / "x.pt", net, second, first), FileError, "another connection");
  EXPECT_ERROR(load_checkpoint(dir / "x.pt", net, reversed), FileError, "other parameters");
  const Warnings warnings;
  load_checkpoint(dir / "x.pt", net, faster, first, second);
  EXPECT_THAT(warnings.text(), testing::StartsWith("the option 'lr' of 'Adam' differs"));
}

struct Gate : Module {
  std::vector<std::string> ports() const override { return {"input", "gate"}; }
  std::optional<Shape> port_shape(const std::string& port) const override {
    return port == "gate" ? gate_shape : std::nullopt;
  }
  bool memoryless() const override { return true; }
  void process(Ports inputs, SignalPtr& output) override {
    output->assign(inputs[0]->tensor() * inputs[1]->tensor());
  }
  std::optional<Shape> gate_shape;
};

TEST(Calls, StaticInputsReachEveryPortInItsOwnShape) {
  Gate gate;
  const Tensor ones = torch::ones({1, 4});
  EXPECT_EQ(sum_of(gate.run({{"input", ones}, {"gate", ones}}, {""}, 3)[""]), 12);
  const NamedInputs one_for_all = {{"input", ones}, {"gate", torch::full({1, 1}, 2.0)}};
  EXPECT_THROW(gate.step(one_for_all), ShapeError);
  Gate shared;
  shared.gate_shape = 1;
  EXPECT_EQ(sum_of(shared.step(one_for_all)), 8);
}

}  // namespace
}  // namespace snn::test
