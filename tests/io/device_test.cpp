// Everything on a device against the CPU path: on the stand-in with tensor operations alone, on the
// stand-in with each device kernel run over its whole grid, and on a GPU where there is one.
#include <c10/util/ScopeExit.h>

#include "networks.h"
#include "snn/io/loader.h"
#include "snn/snn.h"
#include "stand_in_device.h"
#include "usable_device.h"

namespace snn::test {
namespace {

class OnDevice : public testing::TestWithParam<std::string> {
 protected:
  void SetUp() override {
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
        neuron && GetParam() != "tensors" && type.first != "Input" && !neuron->norm) {
      EXPECT_STREQ(placed->activity().path, "fused");
    }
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
