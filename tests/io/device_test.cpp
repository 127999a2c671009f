// Everything on a device against the CPU path: on the stand-in with tensor operations alone, on the
// stand-in with each device kernel run over its whole grid, and on a GPU where there is one.
#include <c10/util/ScopeExit.h>

#include "oracle.h"
#include "resonator.h"
#include "snn/io/loader.h"
#include "snn/snn.h"
#include "stand_in_device.h"
#include "usable_device.h"

namespace snn::test {
namespace {

class OnDevice : public testing::TestWithParam<std::string> {
 protected:
  void SetUp() override {
    torch::manual_seed(0);
    at::globalContext().setAllowTF32CuDNN(false);  // its rounding would move spikes
    if (GetParam() == "cuda" && !at::hasCUDA()) GTEST_SKIP() << "needs a GPU";
    device_ = GetParam() == "cuda" ? torch::Device(torch::kCUDA, 0) : stand_in_device();
    if (GetParam() == "kernels") run_kernels_on_host(device_.type());
  }
  void TearDown() override { run_kernels_on_host(std::nullopt); }

  // Runs twice; once the first call has bound everything, no step may touch the host.
  Tensor run_placed(Module& module, const Tensor& given) const {
    const Tensor input = given.to(device_), first = drive(module, input);
    const int64_t before = host_transfers();
    drive(module, input.narrow(0, 0, 1));
    const int64_t per_call = host_transfers() - before;
    const Tensor second = drive(module, input);
    if (GetParam() == "kernels") {
      EXPECT_EQ(host_transfers() - before, 2 * per_call) << "a longer run made more transfers";
      EXPECT_EQ(per_call, 0);
    }
    EXPECT_EQ(second.device(), device_);
    return torch::cat({first, second});
  }

  static Tensor run_on_cpu(Module& module, const Tensor& input) {
    const Tensor first = drive(module, input);
    drive(module, input.narrow(0, 0, 1));
    return torch::cat({first, drive(module, input)});
  }

  // Outputs, gradients and state of two calls and one backward pass, on the device and the CPU.
  void expect_training_alike(Module& host, const Tensor& input) const {
    const auto placed = std::dynamic_pointer_cast<Module>(host.clone(device_));
    std::vector<Tensor> outputs;
    Tensor gradient;
    for (Module* net : {&host, placed.get()}) {
      BPTT bptt(*net);
      outputs.push_back(torch::cat({drive(*net, input), drive(*net, input.narrow(0, 0, 1))}));
      if (!gradient.defined()) gradient = torch::randn(outputs[0].sizes());
      bptt.backward(gradient);
    }
    EXPECT_TRUE(close(outputs[1], outputs[0], 1e-3));
    for (const auto& item : host.named_parameters()) {
      const Tensor ours = placed->named_parameters()[item.key()].grad(), theirs = item->grad();
      ASSERT_EQ(ours.defined(), theirs.defined()) << item.key();
      if (!ours.defined()) continue;
      EXPECT_TRUE(close(ours, theirs, 1e-3 * std::max(1.0, theirs.abs().max().item<double>())))
          << item.key();
    }
    const auto ours = state_entries(*placed), theirs = state_entries(host);
    for (size_t k = 0; k < ours.size(); ++k)
      EXPECT_TRUE(close(ours[k].get(), theirs[k].get(), 1e-3)) << ours[k].name;
  }

  torch::Device device_ = torch::kCPU;
};

TEST_P(OnDevice, EveryModuleRunsAsOnTheCpu) {
  for (const auto& type : module_types().types()) {
    SCOPED_TRACE(type.first);
    const auto [make, input] = example_network(type.first);
    const auto placed = make(), host = make();
    placed->to(device_);
    EXPECT_TRUE(close(run_placed(*placed, input), run_on_cpu(*host, input), 1e-4));
    const auto ours = state_entries(*placed), theirs = state_entries(*host);
    for (size_t k = 0; k < ours.size(); ++k)
      EXPECT_TRUE(close(ours[k].get(), theirs[k].get(), 1e-3)) << ours[k].name;
    if (const auto* neuron = dynamic_cast<NeuronImpl*>(placed.get());
        neuron && GetParam() != "tensors" && type.first != "Input") {
      EXPECT_STREQ(placed->activity().path, "fused");
    }
  }
}

TEST_P(OnDevice, PoissonCountsAreThoseOfTheCpu) {
  for (const Values& rate : {Values(2500.0), Values(torch::linspace(0, 9e4, 150))}) {
    PoissonSource host(PoissonSourceOptions(150).rate(rate).start(2).stop(9));
    const auto placed = std::dynamic_pointer_cast<Module>(host->clone(device_));
    EXPECT_TRUE(same(placed->run(12).cpu(), host->run(12)));
  }
}

TEST_P(OnDevice, ANeuronOfOnesOwnRunsAsOnTheCpu) {
  Resonator placed, host;
  placed.to(device_);
  const Tensor input = torch::rand({20, 2, 5}), spikes = run_on_cpu(host, input);
  EXPECT_TRUE(spikes.any().item<bool>());
  EXPECT_TRUE(same(run_placed(placed, input), spikes));
}

TEST_P(OnDevice, ANeuronOfOnesOwnLearnsItsOptions) {
  for (const torch::Device device : {torch::Device(at::kCPU), device_}) {
    torch::manual_seed(0);
    Resonator cells(ResonatorOptions().shape(5).learn({LearnOptions("angle").per("neuron")}));
    const Tensor input = torch::rand({20, 2, 5}), weights = torch::randn({20, 2, 5});
    const auto leaves = autograd_leaves(cells);
    const Tensor& angle = leaves.at("learned_angle");
    Tensor u = at::zeros({2, 5}, at::kDouble), v = u, loss = at::zeros({}, at::kDouble);
    for (int64_t t = 0; t < 20; ++t) {
      const Tensor turned = 0.95 * (angle.cos() * u - angle.sin() * v) + input[t];
      v = 0.95 * (angle.sin() * u + angle.cos() * v);
      const Tensor s = spike(v - 1);
      loss = loss + (s * weights[t]).sum();
      v = v * (1 - s.detach());
      u = turned * (1 - s);
    }
    loss.backward();
    cells.to(device);
    BPTT bptt(cells);
    cells.run(input.to(device));
    bptt.backward(weights.to(device));
    expect_same_gradients(cells, leaves, 1e-4);
  }
}

TEST_P(OnDevice, EveryLocalRuleLearnsAsOnTheCpu) {
  for_each_local_rule([&](const auto& make, const Shape& shape) {
    const auto [placed, first] = make();
    const auto [host, second] = make();
    placed->to(device_);
    const Tensor input = random_spikes(shape.after({4, 2}));
    EXPECT_TRUE(same(run_placed(*placed, input), run_on_cpu(*host, input)));
    EXPECT_TRUE(close(placed->parameters()[0], host->parameters()[0], 1e-5));
  });
}

TEST_P(OnDevice, SpaicsRulesLearnAsOnTheCpu) {
  for (const std::string type : {"OnlineSTDP", "OnlineRSTDP", "ClampAtReset"}) {
    SCOPED_TRACE(type);
    auto description = Description::parse(rule_types().types().at(type).example);
    description["type"] = type;
    Layer host(Linear(LinearOptions(9, 5).weight(0.25)), LIF(5));
    const auto placed = std::dynamic_pointer_cast<Module>(host->clone(device_));
    const std::array rules = {rule_types().create(description, *placed),
                              rule_types().create(description, *host)};
    for (const auto& rule : rules) rule->set_target(1);
    const Tensor input = random_spikes({6, 2, 9}, 0.4);
    EXPECT_TRUE(same(run_placed(*placed, input), run_on_cpu(*host, input)));
    placed->reset_state();
    host->reset_state();
    EXPECT_TRUE(host->parameters()[0].ne(0.25).any().item<bool>());
    EXPECT_TRUE(close(placed->parameters()[0], host->parameters()[0], 1e-5));
  }
}

TEST_P(OnDevice, GradientsAreThoseOfTheCpu) {
  for (const char* neuron :
       {R"("LIF", "refractory": 1)", R"("CubaLIF")", R"("AdaptiveLIF", "detach_reset": false)",
        R"("BidlLif", "norm": {"num_features": 4})", R"("MeanDecoder")",
        R"("FirstSpikeDecoder")"}) {
    SCOPED_TRACE(neuron);
    const auto host = build(concat(R"({"type": "Sequential", "layers": [
        {"type": "Conv2d", "in_channels": 2, "out_channels": 4, "kernel_size": 3, "init": {"gain": 4}},
        {"type": "MaxPool2d", "kernel_size": 2}, {"type": )",
                                   neuron, R"(}, {"type": "Flatten"}, {"type": "Dropout"},
        {"type": "Linear", "in_features": 36, "out_features": 7, "max_delay": 2},
        {"type": "Sparse", "in_features": 7, "out_features": 3, "in_degree": 4, "max_delay": 1}, {"type": "LI"}]})"));
    const auto placed = std::dynamic_pointer_cast<Module>(host->clone(device_));
    const Tensor input = torch::rand({6, 3, 2, 8, 8}), gradient = torch::randn({6, 3, 3});
    for (Module* net : {host.get(), placed.get()}) {
      BPTT bptt(*net);
      drive(*net, input);
      bptt.backward(gradient);
    }
    for (const auto& item : host->named_parameters()) {
      EXPECT_TRUE(close(placed->named_parameters()[item.key()].grad(), item.value().grad(), 1e-3))
          << item.key();
    }
  }
}

// A bias in front of a norm has a gradient of zero, and would show only rounding.
TEST_P(OnDevice, NormsAndNoiseTrainAsOnTheCpuInEveryMode) {
  for (const std::string mode : {"training", "averaging", "eval", "frozen", "adapting"}) {
    for (const char* neuron : {R"("BidlLif")", R"("LIF", "noise": 0.3, "refractory": 1)",
                               R"("CubaLIF", "noise": 0.3, "output": "membrane")"}) {
      SCOPED_TRACE(concat(mode, ", ", neuron));
      const auto net = build(concat(R"({"type": "Sequential", "layers": [
          {"type": "Conv2d", "in_channels": 2, "out_channels": 3, "kernel_size": 2, "bias": false},
          {"type": "BatchNorm", "num_features": 3}, {"type": )",
                                    neuron, R"(, "norm": {"num_features": 3}}, {"type": "Flatten"},
          {"type": "Linear", "in_features": 18, "out_features": 5}, {"type": "LIF", "noise": 0.2},
          {"type": "Linear", "in_features": 5, "out_features": 5, "bias": false}, {"type": )",
                                    neuron, R"(, "norm": {"num_features": 5}}]})"));
      for (const auto& [path, module] : spiking_modules(*net)) {
        auto* norm = dynamic_cast<BatchNormImpl*>(module);
        if (!norm) continue;
        for (const Tensor& values : {norm->weight, norm->running_var}) values.uniform_(0.5, 1.5);
        for (const Tensor& values : {norm->bias, norm->running_mean}) values.uniform_(-0.3, 0.6);
        if (mode == "averaging") norm->options.momentum(0);
        if (mode == "eval") norm->eval();
        if (mode == "frozen") freeze(*norm);
        if (mode == "adapting") adapt_norms(*norm);
      }
      expect_training_alike(*net, 3 * torch::rand({4, 6, 2, 3, 4}));
    }
  }
}

TEST_P(OnDevice, AFoldedNormFollowsWhatItIsMadeFrom) {
  Sequential host(BatchNorm(3), LIF(LIFOptions(3).norm(BatchNormOptions(3)).output("membrane")));
  const auto placed = std::dynamic_pointer_cast<Module>(host->clone(device_));
  const Tensor input = torch::randn({4, 5, 3});
  const std::vector<std::function<void(Module&)>> changes = {
      [](Module& /*net*/) {},
      [](Module& net) { net.parameters()[0].mul_(2); },
      [](Module& net) { net.named_buffers()["1.norm.running_mean"].add_(0.5); },
      [](Module& net) { find_module(net, "0").as<BatchNormImpl>()->options.eps(1); },
      [&](Module& net) {
        net.train();
        drive(net, input);
      },
      [](Module& net) { net.parameters()[0].data().mul_(0.3); },
      [](Module& net) { freeze(net); },
      [](Module& net) { net.parameters()[2].sub_(0.5); },
      [](Module& net) {
        net.parameters()[2].data().mul_(0.3);
        net.reset_state();
      }};
  for (const auto& change : changes) {
    for (Module* net : {static_cast<Module*>(host.get()), placed.get()}) {
      change(*net);
      net->eval();
    }
    EXPECT_TRUE(close(drive(*placed, input), drive(*host, input), 1e-4));
  }
}

TEST_P(OnDevice, ANormThatWasBuiltUnderInferenceModeMoves) {
  const c10::InferenceMode mode;
  BatchNorm norm(4);
  freeze(*norm);
  norm->to(device_, at::kDouble);
  EXPECT_TRUE(close(drive(*norm, torch::ones({2, 3, 4})), torch::ones({2, 3, 4}), 1e-4));
}

TEST_P(OnDevice, ANormWhoseStepsDifferWarnsWhenEvalModeBegins) {
  BatchNorm norm(3);
  norm->to(device_);
  const Warnings warnings;
  drive(*norm, torch::randn({8, 9, 3}) + 20 * torch::arange(8).view({8, 1, 1}));
  norm->eval();
  EXPECT_THAT(warnings.text(), testing::HasSubstr("over_time"));
}

// A neuron's kernel adds up to four terms itself.
TEST_P(OnDevice, CyclesAndSumsTrainAsOnTheCpu) {
  for (const int loops : {1, 3, 4}) {
    SCOPED_TRACE(loops);
    Network net(NetworkOptions().output("cells"));
    net->add("in", Linear(4, 6));
    net->add("cells", LIF(LIFOptions(6).threshold(0.3).output("voltage")));
    net->link("in", "cells");
    for (int k = 0; k < loops; ++k) {
      net->connect(concat("loop", k), "cells", "cells",
                   Linear(LinearOptions(6, 6).delay(1.0 + k).mask(torch::rand({6, 6}) > 0.3)));
    }
    expect_training_alike(*net, torch::rand({7, 3, 4}));
  }
}

TEST_P(OnDevice, ExactPoolingAndSparseSumsTrainAsOnTheCpu) {
  for (const char* pooling : {"AdaptiveMaxPool2d", "AdaptiveAvgPool2d"}) {
    SCOPED_TRACE(pooling);
    const auto net = build(concat(R"({"type": "Sequential", "exact": true, "layers": [
        {"type": "Conv2d", "in_channels": 2, "out_channels": 2, "kernel_size": 1},
        {"type": ")",
                                  pooling, R"(", "output_size": [3, 2]}, {"type": "Flatten"},
        {"type": "Sparse", "in_features": 12, "out_features": 5, "in_degree": 6, "max_delay": 2}]})"));
    expect_training_alike(*net, torch::rand({3, 2, 2, 7, 5}));
  }
}

TEST_P(OnDevice, ZerothOrderDirectionsAreThoseOfTheCpu) {
  for (const char* distribution : {"sign", "gaussian"}) {
    Linear host(37, 11);
    const auto placed = host->clone(device_);
    for (torch::nn::Module* net : {static_cast<torch::nn::Module*>(host.get()), placed.get()}) {
      torch::manual_seed(1);
      ZOSGD(*net, ZOSGDOptions().distribution(distribution).epsilon(0.5))
          .estimate([loss = 0.0]() mutable { return --loss; });
    }
    EXPECT_GT(host->weight.grad().std().item<double>(), 0.8);
    EXPECT_TRUE(close(placed->parameters()[0].grad(), host->weight.grad(), 1e-5)) << distribution;
  }
}

// On a GPU, this is the test of the deterministic mode.
TEST_P(OnDevice, AnExactRunResumesWithTheSameBits) {
  const auto images = tensor_dataset(torch::rand({64, 2, 21, 21}), torch::arange(64) % 4, false);
  const TempDir folder;
  const auto hash_after = [&](int64_t batches, bool resume) {
    torch::manual_seed(3);
    Model model{build(R"({"type": "Sequential", "exact": true, "layers": [
        {"type": "Conv2dLif", "in_channels": 2, "out_channels": 8, "kernel_size": 3, "lif": {"noise": 0.01}},
        {"type": "Conv2d", "in_channels": 8, "out_channels": 8, "kernel_size": 3},
        {"type": "MaxPool2d", "kernel_size": 3, "stride": 2}, {"type": "AdaptiveAvgPool2d", "output_size": 3},
        {"type": "Flatten"}, {"type": "Sparse", "in_features": 72, "out_features": 4, "in_degree": 40},
        {"type": "LI"}]})")};
    model.network->to(device_);
    model.rules = {std::make_shared<BPTT>(*model.network)};
    model.optimizer = std::make_shared<Adam>(model.network->parameters(), 0.01);
    Trainer trainer(model.network, {model.rules, loss_types().create({{"type", "CrossEntropy"}}),
                                    model.optimizer});
    Loader loader(images, {}, LoaderOptions().steps(3).batch_size(16));
    Checkpoint checkpoint = model.checkpoint();
    checkpoint.add(trainer).add(loader);
    if (resume) checkpoint.load(folder / "last.pt");
    trainer.on_batch([&](Trainer& running) {
      if (running.batches() == batches) running.stop();
    });
    trainer.fit(loader);
    checkpoint.save(folder / "last.pt");
    return state_hash(state_entries(*model.network));
  };
  const std::string whole = hash_after(4, false);
  EXPECT_NE(hash_after(2, false), whole);
  EXPECT_EQ(hash_after(4, true), whole);
}

// A GPU's products choose their kernels by the layout and alignment of what they are given.
TEST_P(OnDevice, RestoredSpikesInFlightLieInMemoryAsSentOnesDo) {
  struct Arrivals : Observer {
    std::vector<std::pair<Shape, uintptr_t>> layouts;
    void stepped(Module& module, const SignalPtr& /*output*/) override {
      const Tensor step = module.as<ConnectionLayerImpl>()->arrivals()->tensor()[0];
      layouts.emplace_back(step.strides(), reinterpret_cast<uintptr_t>(step.data_ptr()) % 64);
    }
  };
  Conv2d live(Conv2dOptions(3, 2, 2).delay(3.0));
  set_exact(*live);
  live->to(device_);
  const Tensor input = torch::rand({4, 1, 3, 5, 5});
  drive(*live, input);
  const auto restored = std::dynamic_pointer_cast<Module>(live->clone());
  std::array<Arrivals, 2> seen;
  live->attach(&seen[0]);
  restored->attach(&seen[1]);
  EXPECT_TRUE(same(drive(*restored, input), drive(*live, input)));
  EXPECT_EQ(seen[1].layouts, seen[0].layouts);
}

TEST_P(OnDevice, AnExactNetworkGivesTheSameBitsForAnyDivisionIntoCalls) {
  Sequential whole(Linear(300, 200), LIF(), Linear(200, 10), LI());
  set_exact(*whole);
  whole->to(device_);
  const auto parts = std::dynamic_pointer_cast<Module>(whole->clone());
  const Tensor input = torch::rand({40, 3, 300}).to(device_);
  std::vector<Tensor> outputs;
  for (const Tensor& part : input.split_with_sizes({1, 30, 9})) outputs.push_back(parts->run(part));
  EXPECT_TRUE(same(torch::cat(outputs), whole->run(input)));
}

TEST_P(OnDevice, TheTrainerLearnsAndCheckpointsMoveBetweenDevices) {
  const Tensor labels = torch::arange(32) % 4,
               images = torch::eye(4).index_select(0, labels).view({32, 1, 2, 2});
  for (const std::string rule : {"BPTT", "ZOSGD"}) {
    const auto trained = [&](torch::Device device) {
      torch::manual_seed(3);
      Model model{build(
          R"({"type": "Sequential", "layers": [{"type": "Flatten"}, {"type": "PoissonEncoder", "gain": 0.7},
          {"type": "Linear", "in_features": 4, "out_features": 4, "delay": 1}, {"type": "LI"}]})")};
      model.network->to(device);
      model.rules = {rule_types().create({{"type", rule}}, *model.network)};
      model.optimizer = std::make_shared<Adam>(model.network->parameters(), 0.05);
      Trainer trainer(
          model.network,
          {model.rules, loss_types().create({{"type", "CrossEntropy"}}), model.optimizer},
          TrainerOptions().epochs(rule == "BPTT" ? 5 : 1));
      Loader loader(tensor_dataset(images, labels, false), {},
                    LoaderOptions().steps(6).batch_size(8));
      trainer.fit(loader);
      if (rule == "BPTT") {
        EXPECT_GT(trainer.evaluate(loader).accuracy, 0.9);
      }
      return model;
    };
    const Model placed = trained(device_), host = trained(torch::kCPU);
    EXPECT_TRUE(close(placed.network->parameters()[0], host.network->parameters()[0], 1e-2))
        << rule;

    const TempDir folder;
    const Tensor input = images.repeat({3, 1, 1, 1, 1});
    placed.network->eval();
    drive(*placed.network, input);
    placed.checkpoint().save(folder / "device.pt");
    const Model restored = load_checkpoint(folder / "device.pt");
    restored.checkpoint().save(folder / "host.pt");
    const Tensor expected = drive(*placed.network, input);
    EXPECT_TRUE(close(drive(*restored.network, input), expected, 1e-5));
    placed.checkpoint().load(folder / "host.pt");
    EXPECT_TRUE(same(drive(*placed.network, input), expected));
  }
}

// With more and more memory, a different allocation is the one that fails.
TEST_P(OnDevice, TrainingThatRunsOutOfMemoryResumesFromTheLastCheckpoint) {
  if (GetParam() == "cuda") GTEST_SKIP() << "only the stand-in's memory can be limited";
  const Tensor labels = torch::arange(8) % 4;
  const auto images = tensor_dataset(torch::rand({8, 1, 2, 2}), labels, false);
  for (const std::string rule : {"BPTT", "ZOSGD", "STDP"}) {
    SCOPED_TRACE(rule);
    Model model{build(R"({"type": "Sequential", "layers": [{"type": "Flatten"},
        {"type": "Linear", "in_features": 4, "out_features": 4, "delay": 1, "weight": 0.3},
        {"type": "LIF"}]})")};
    model.network->to(device_);
    model.rules = {rule_types().create({{"type", rule}}, *model.network)};
    model.optimizer = std::make_shared<Adam>(model.network->parameters(), 0.05);
    Trainer trainer(model.network, {model.rules, loss_types().create({{"type", "CrossEntropy"}}),
                                    model.optimizer});
    Loader loader(images, {}, LoaderOptions().steps(6).batch_size(4));
    const TempDir folder;
    Checkpoint checkpoint = model.checkpoint();
    checkpoint.add(trainer).add(loader).save(folder / "last.pt");
    trainer.fit(loader);
    const Tensor expected = model.network->parameters()[0].cpu();

    int failures = 0;
    for (size_t bytes = 0;; bytes += 16 + bytes / 4, ++failures) {
      checkpoint.load(folder / "last.pt");
      set_free_memory(bytes);
      const auto unlimit = c10::make_scope_exit([] { set_free_memory(std::nullopt); });
      try {
        if (trainer.fit(loader)) break;
      } catch (const c10::OutOfMemoryError&) {  // NOLINT(bugprone-empty-catch): try with more
      }
    }
    EXPECT_GT(failures, 5);
    EXPECT_TRUE(same(model.network->parameters()[0], expected));
  }
}

TEST_P(OnDevice, AnInputOnTheWrongDeviceNamesTheLayer) {
  Sequential net(Layer(Linear(2, 2), LIF(2)));
  net->to(device_);
  EXPECT_ERROR(net(torch::ones({1, 2})), Error, "layer '0.connection' (Linear) is on");
}

INSTANTIATE_TEST_SUITE_P(Devices, OnDevice, testing::Values("tensors", "kernels", "cuda"),
                         [](const auto& instance) { return instance.param; });

TEST(Cuda, SaysWhatIsMissing) {
  if (at::hasCUDA()) GTEST_SKIP() << "there is a GPU";
  EXPECT_THAT([] { LIF(2)->to(torch::kCUDA); },
              testing::ThrowsMessage<Error>(
                  testing::ContainsRegex("built without CUDA|no NVIDIA driver|finds no GPU")));
}

}  // namespace
}  // namespace snn::test
