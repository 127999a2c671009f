// The executor's contracts, on every registered type where they apply to all.
#include <torch/nn/modules/batchnorm.h>
#include <torch/nn/modules/container/functional.h>
#include <torch/nn/modules/container/sequential.h>
#include <torch/nn/modules/linear.h>

#include "networks.h"
#include "snn/modules/elementwise.h"
#include "snn/modules/encoders.h"
#include "snn/modules/layer.h"
#include "snn/modules/linear.h"
#include "snn/modules/monitors.h"
#include "snn/modules/neurons.h"
#include "snn/modules/sparse.h"

namespace snn::test {
namespace {

// A network around each registered type's example, with an input that it takes.
void for_each_type(const std::function<void(const std::function<std::shared_ptr<Module>()>&,
                                            const Tensor&)>& check) {
  for (const auto& type : module_types().types()) {
    SCOPED_TRACE(type.first);
    const auto [make, input] = example_network(type.first);
    check(make, input);
  }
}

TEST(Network, EverySimdTargetAgreesWithTheTensorPath) {
  for_each_type([](const auto& make, const Tensor& input) {
    const auto wide = make();
    wide->to(torch::kFloat64);
    const Tensor expected = drive(*wide, input);
    on_every_target([&] { EXPECT_TRUE(close(drive(*make(), input), expected, 1e-4)); });
  });
}

TEST(Network, WithExactStepsEqualOneRunBitForBit) {
  for_each_type([](const auto& make, const Tensor& input) {
    const auto whole = make(), stepped = make();
    set_exact(*whole);
    set_exact(*stepped);
    std::vector<Tensor> steps;
    for (const Tensor& step : input.split(1)) steps.push_back(drive(*stepped, step));
    EXPECT_TRUE(same(torch::cat(steps), drive(*whole, input)));
    EXPECT_EQ(state_hash(state_entries(*stepped)), state_hash(state_entries(*whole)));
    EXPECT_FALSE(steps.back().requires_grad() || steps.back().grad_fn());
  });
}

TEST(Network, ASampleAfterAResetEqualsThatSampleAlone) {
  for_each_type([](const auto& make, const Tensor& input) {
    const auto used = make(), fresh = make();
    used->eval();
    fresh->eval();
    drive(*used, input.flip(0));
    used->reset_state();
    set_sample(*used, 0);
    // Some thresholds are meant to outlast a sample.
    const auto ours = state_entries(*used), initial = state_entries(*fresh);
    for (size_t k = 0; k < ours.size(); ++k) {
      if (ours[k].lifetime == Lifetime::persistent) ours[k].set(initial[k].get());
    }
    EXPECT_TRUE(same(drive(*used, input), drive(*fresh, input)));
  });
}

TEST(Network, ClonesAndMovesCarryAllStateAndShareNone) {
  for_each_type([](const auto& make, const Tensor& input) {
    const auto original = make(), moved = make();
    drive(*original, input);
    drive(*moved, input);
    const auto copy = std::dynamic_pointer_cast<Module>(original->clone());
    moved->to(torch::kFloat64);
    moved->to(torch::kFloat32);
    const Tensor expected = drive(*original, input);
    for (const Tensor& parameter : original->parameters()) parameter.zero_();
    EXPECT_TRUE(same(drive(*copy, input), expected));
    EXPECT_TRUE(same(drive(*moved, input), expected));
    EXPECT_EQ(module_types().create(copy->describe())->describe(), original->describe());
  });
}

// The steps in which "b" fires after a single spike has entered "a".
std::vector<int64_t> echoes(Network& net) {
  const Tensor steps =
      net->run(torch::eye(8, 1).unsqueeze(1)).view(-1).nonzero().view(-1).contiguous();
  return {steps.const_data_ptr<int64_t>(), steps.const_data_ptr<int64_t>() + steps.numel()};
}

Network ring(std::optional<Values> forward, std::optional<Values> backward) {
  Network net;
  for (const char* name : {"a", "b"}) net->add(name, IF(IFOptions(1).threshold(0.5)));
  net->connect("back", "b", "a",
               OneToOne(OneToOneOptions(1).weight(2.0).delay(std::move(backward))));
  net->connect("forth", "a", "b",
               OneToOne(OneToOneOptions(1).weight(2.0).delay(std::move(forward))));
  return net;
}

TEST(Network, ABackwardEdgeTakesOneStepUnlessItsDelayIsSet) {
  using Steps = std::vector<int64_t>;
  auto unset_both = ring(unset, unset), slow = ring(2.0, unset), given = ring(unset, 3.0),
       zero = ring(unset, 0.0);
  EXPECT_EQ(echoes(unset_both), (Steps{0, 1, 2, 3, 4, 5, 6, 7}));
  EXPECT_EQ(echoes(slow), (Steps{2, 5}));
  EXPECT_EQ(echoes(given), (Steps{0, 3, 6}));
  EXPECT_EQ(echoes(zero), (Steps{1, 2, 3, 4, 5, 6, 7}));
  slow->reset_state();
  EXPECT_EQ(slow->run(torch::zeros({8, 1, 1})).sum().item<float>(), 0);
  auto stuck = ring(0.0, 0.0);
  EXPECT_ERROR(echoes(stuck), Error, "has no delay");
}

TEST(Network, AssembliesProjectByTagIntoNamedPorts) {
  const auto net = build(R"({"type": "Network", "output": "right.cells", "modules": {
      "left": {"type": "Network", "modules": {
          "e": {"type": "Input", "shape": 2, "tags": ["excitatory"]},
          "i": {"type": "Input", "shape": 3, "tags": ["inhibitory", "mine"]}}},
      "right": {"type": "Network", "modules": {
          "cells": {"type": "CubaLIF", "shape": 4, "threshold": 99, "inhibitory_tau": 5}}},
      "up": {"type": "Projection", "from": "left", "to": "right", "from_tag": "excitatory",
             "connection": {"type": "Linear", "weight": 1, "bias": false}},
      "down": {"type": "Projection", "from": "left", "to": "right", "from_tag": "mine", "port": "inhibitory",
               "connection": {"type": "Linear", "weight": -2, "bias": false}}}})");
  net->step({{"left.e", torch::ones({1, 2})},
             {"left.i", torch::ones({1, 3})},
             {"right.cells:excitatory", torch::ones({1, 4})}});
  auto& graph = dynamic_cast<NetworkImpl&>(*net);
  EXPECT_TRUE(same(graph.get<CubaLIF>("right.cells")->state("i"), torch::full({1, 4}, 3)));
  EXPECT_TRUE(
      same(graph.get<CubaLIF>("right.cells")->state("i_inhibitory"), torch::full({1, 4}, -6)));
  EXPECT_EQ(graph.tagged("down"), std::vector<std::string>{"down_left_i_right_cells"});
  EXPECT_ERROR(graph.link("left.e", "right.cels"), OptionError, "did you mean 'right.cells'");
  EXPECT_ERROR(graph.link("left.e", "right.cells", "inhibitry"), OptionError,
               "did you mean 'inhibitory'");
}

TEST(Network, BadUseIsNamedAndChangesNothing) {
  EXPECT_ERROR(Sequential(Layer(Linear(4, 5), LIF(5)), Layer(Linear(6, 2), LI(2))), Error,
               "layer '1' takes inputs of shape [6]");
  EXPECT_ERROR(LIF(LIFOptions(3).decay(1.5)), OptionError,
               "decay: must be between 0 and 1, got 1.5");
  EXPECT_ERROR(LIF(LIFOptions(3).threshold({1, 2})), OptionError, "threshold: has 2 values");
  EXPECT_ERROR(build(R"({"type": "LIF", "treshold": 1})"), OptionError, "did you mean 'threshold'");
  Sequential net(Layer(Linear(4, 5), LIF(5)));
  net->run(torch::ones({3, 2, 4}));
  const auto before = state_hash(state_entries(*net));
  EXPECT_ERROR(
      net(torch::ones({3, 4})), ShapeError,
      "layer '0.connection' (Linear) is running a batch of 2, but got 3; call reset_state()");
  EXPECT_ERROR(net(torch::ones({2, 7})), ShapeError, "takes inputs of shape [4], but gets [7]");
  EXPECT_EQ(state_hash(state_entries(*net)), before);
}

TEST(Network, MixesWithPlainTorchModules) {
  const torch::nn::Linear plain(4, 3);
  LI readout(LIOptions().decay(0.5));
  Sequential net(plain, readout);
  const Tensor x = torch::rand({2, 4}), output = net->run(x, 2);
  EXPECT_FALSE(output.requires_grad());
  EXPECT_TRUE(close(output[1], 1.5 * plain.ptr()->forward(x).detach(), 1e-6));

  torch::nn::Sequential container(readout);
  const auto copy = std::dynamic_pointer_cast<torch::nn::SequentialImpl>(container->clone());
  reset_state(*container);
  EXPECT_TRUE(same(container->forward(torch::ones({5, 3})), torch::ones({5, 3})));
  EXPECT_TRUE(close(copy->forward(torch::zeros({2, 3})), output[1] / 2, 1e-6));
  EXPECT_THAT(concat(*net), testing::HasSubstr("snn::LI(decay=0.5)"));
}

TEST(Network, ATorchModuleKeepsItsModeInACloneAndMustKeepTheBatch) {
  torch::nn::BatchNorm1d norm(3);
  const Sequential net(norm, LI(3));
  norm->eval();
  const auto copy = net->clone();
  EXPECT_TRUE(copy->is_training());
  EXPECT_FALSE(copy->children()[0]->is_training());

  Sequential summing(torch::nn::Functional([](const Tensor& x) { return x.sum(0, true); }),
                     Linear(3, 2));
  EXPECT_ERROR(summing(torch::ones({4, 3})), ShapeError, "must give [4, ...], but gave [1, 3]");
}

TEST(Network, AFedeLayerClonesWithItsConnectionsTrace) {
  const auto net =
      build(R"({"type": "Sequential", "layers": [{"type": "Input", "trace": {"tau": 5}},
      {"type": "Layer", "connection": {"type": "Linear", "in_features": 4, "out_features": 3},
       "neuron": {"type": "Fede"}}]})");
  const Tensor input = random_spikes({9, 2, 4});
  net->run(input);
  const auto copy = std::dynamic_pointer_cast<Module>(net->clone());
  EXPECT_TRUE(same(copy->run(input), net->run(input)));
  EXPECT_EQ(state_hash(state_entries(*copy)), state_hash(state_entries(*net)));
}

TEST(Network, ACompositionClonesTheOffsetsThatARuleAdded) {
  const auto net = example_network("SeqClif3Flif2DgItout").first();
  NeuronImpl* last = nullptr;
  for (const auto& [path, module] : spiking_modules(*net)) {
    if (module->as<NeuronImpl>() && module->spiking()) last = module->as<NeuronImpl>();
  }
  ASSERT_NE(last, nullptr);
  last->make_homeostatic();
  last->threshold_offset.fill_(0.25);
  EXPECT_EQ(state_hash(state_entries(*net->clone())), state_hash(state_entries(*net)));
}

TEST(Network, ASequentialWithALoopDescribesThatLoop) {
  Sequential net(Linear(4, 3), LI(3));
  net->connect("loop", "1", "1", Linear(LinearOptions(3, 3).delay(1)));
  const auto rebuilt = module_types().create(net->describe());
  for (const auto& item : net->named_parameters())
    rebuilt->named_parameters()[item.key()].copy_(item.value());
  const Tensor input = torch::rand({5, 2, 4});
  EXPECT_TRUE(same(rebuilt->run(input), net->run(input)));
}

TEST(Network, ADamagedClockOrWiringIsRefused) {
  const Sparse link(SparseOptions(4, 3).in_degree(2));
  const auto entries = state_entries(*link);
  const auto clock = std::ranges::find(entries, "clock", &StateEntry::name);
  EXPECT_EQ(clock->check(torch::tensor({-7, 0, 5, 1})), "");
  EXPECT_THAT(clock->check(torch::tensor({7, 0, -1, 1})), testing::HasSubstr("from 0 to 2^48"));
  link->offsets.fill_(1 << 20);
  EXPECT_ERROR(state_hash(entries), Error, "do not describe one set of synapses");
}

TEST(Network, ReturnedTensorsBelongToTheCaller) {
  Sequential net(Input(InputOptions(3).trace(TraceOptions())));
  const Tensor input = torch::ones({2, 1, 3});
  net->run(input).zero_();
  EXPECT_EQ(input.sum().item<float>(), 6);
  LI readout(3);
  const Tensor first = readout(input[0]), kept = first.clone();
  readout(input[0]);
  EXPECT_TRUE(same(first, kept));
}

// Keeps every input: the signal itself, or a view of its tensor.
struct Hoarder : Module {
  explicit Hoarder(bool keeps_views) : views(keeps_views) {}
  void process(Ports inputs, SignalPtr& output) override {
    views ? tensors.push_back(inputs[0]->tensor()[0]) : signals.push_back(inputs[0]);
    output->assign(inputs[0]->tensor() * 2);
  }
  bool views;
  std::vector<Tensor> tensors;
  std::vector<SignalPtr> signals;
};

TEST(Network, AStreamReusesOnlyMemoryThatNobodyElseHolds) {
  const Tensor input = torch::rand({4, 2, 6}).round();
  for (const bool views : {false, true}) {
    const Linear weights(LinearOptions(6, 5));
    const auto hoarder = std::make_shared<Hoarder>(views);
    Network net;
    net->add("weights", weights);
    net->add("hoarder", hoarder);
    net->link("weights", "hoarder");
    for (const Tensor& frame : input.unbind()) net->forward(frame);
    for (const SignalPtr& signal : hoarder->signals)
      hoarder->tensors.push_back(signal->tensor()[0]);
    EXPECT_TRUE(close(torch::stack(hoarder->tensors),
                      torch::linear(input, weights->weight, weights->bias), 1e-5));
  }
}

TEST(Network, ALongRunIsCutIntoBlocksWithoutATrace) {
  const auto make = [] {
    torch::manual_seed(0);
    return build(R"({"type": "Sequential", "exact": true, "layers": [
        {"type": "PoissonSource", "neurons": 70000, "rate": 5},
        {"type": "Sparse", "in_features": 70000, "out_features": 3, "in_degree": 900, "delay": 3, "weight": 0.1},
        {"type": "LIF"}]})");
  };
  const auto parts = make();
  const Tensor first = parts->run(200), expected = torch::cat({first, parts->run(200)});
  EXPECT_GT(expected.sum().item<float>(), 100);
  EXPECT_TRUE(same(make()->run(400), expected));
}

TEST(Network, FlushesDenormalsInsideKernelsOnly) {
  LI readout(LIOptions(1).decay(0.5));
  readout(torch::ones({1, 1}));
  EXPECT_EQ(readout->run(torch::zeros({135, 1, 1}))[-1].item<float>(), 0);
  const volatile float tiny = 1e-38F;
  EXPECT_GT(tiny / 100, 0);
}

TEST(Random, PhiloxMatchesItsPublishedVectors) {
  EXPECT_THAT(philox(0, {{0, 0, 0, 0}}).word,
              testing::ElementsAre(0x6627e8d5, 0xe169c58d, 0xbc57ac4c, 0x9b00dbd8));
  EXPECT_THAT(philox(0x299f31d0a4093822, {{0x243f6a88, 0x85a308d3, 0x13198a2e, 0x03707344}}).word,
              testing::ElementsAre(0xd16cfe09, 0x94fdcceb, 0x5001e420, 0x24126ea1));
}

}  // namespace
}  // namespace snn::test
