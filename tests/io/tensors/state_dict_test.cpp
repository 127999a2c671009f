#include "snn/io/state_dict.h"

#include <torch/nn/modules/batchnorm.h>
#include <torch/nn/modules/container/sequential.h>
#include <torch/nn/modules/conv.h>
#include <torch/nn/modules/linear.h>
#include <torch/serialize.h>

#include "snn/io/value.h"
#include "snn/modules/layer.h"
#include "snn/modules/linear.h"
#include "snn/modules/neurons.h"
#include "support.h"

namespace snn {
namespace {

Sequential two_layers(int64_t outputs = 3) {
  return Sequential(Layer(Linear(4, 5), LIF(5)), Layer(Linear(5, outputs), LI(outputs)));
}

bool same_weights(const torch::nn::Module& a, const torch::nn::Module& b) {
  const StateDict ours = state_dict(a);
  const StateDict theirs = state_dict(b);
  return ours.keys() == theirs.keys() && std::ranges::all_of(ours, [&](const auto& item) {
           return item.value().equal(theirs[item.key()]);
         });
}

TEST(StateDict, APlainTorchModuleTakesWhatPythonSaved) {
  struct Net : torch::nn::Module {
    Net() {
      register_module("0", torch::nn::Conv2d(1, 2, 3));
      register_module("1", torch::nn::BatchNorm2d(2));
      register_module("2", torch::nn::Sequential(torch::nn::Linear(2, 3)));
    }
  } net;
  for (const char* name : {"gpu.pt", "whole_model.pt", "whole_model_legacy.pt"}) {
    const auto path = test::fixture(std::string("tensor_files/") + name);
    load_state_dict(net, path);
    const auto saved = read_value(path).tensors();
    EXPECT_TRUE(state_dict(net).back().value().equal(saved.back().second.tensor())) << name;
  }
}

TEST(StateDict, ReadsTheGoldenCheckpoints) {
  const auto expected =
      Description::parse(test::contents(test::fixture("golden/bidl_tiny_checkpoint.json")));
  const Value plain = read_value(test::fixture("golden/bidl_tiny.pth")).at("state_dict");
  const Value prefixed =
      read_value(test::fixture("golden/bidl_tiny_prefixed.pth")).at("state_dict");
  ASSERT_EQ(plain.tensors().size(), 60);
  for (const auto& [name, value] : plain.tensors()) {
    Values numbers;
    decode(expected["cases"][0]["weights"][name]["data"], numbers);
    EXPECT_TRUE(value.tensor().flatten().to(torch::kDouble).allclose(numbers.tensor(), 1e-6))
        << name;
    EXPECT_TRUE(value.tensor().equal(prefixed.at("module.backbone." + name).tensor())) << name;
  }
}

TEST(StateDict, WeightsSavedAtOneBatchSizeRunAtAnother) {
  const test::TempDir dir;
  auto trained = two_layers();
  const Tensor input = torch::rand({6, 32, 4}) * 3;
  const Tensor output = trained->run(input);
  for (const char* name : {"w.pt", "w.safetensors", "w.npz"}) {
    save_state_dict(*trained, dir / name);
    auto fresh = two_layers();
    load_state_dict(*fresh, dir / name);
    EXPECT_TRUE(fresh->run(input.narrow(1, 7, 1)).allclose(output.narrow(1, 7, 1), 1e-5, 1e-5));
  }
}

TEST(StateDict, OneErrorListsEveryProblemAndNothingChanges) {
  auto net = two_layers();
  const auto before = net->clone();
  StateDict other = state_dict(*two_layers(2));
  other.erase("0.connection.bias");
  other.insert("spare", torch::ones(1));
  using testing::HasSubstr;
  EXPECT_THAT(
      [&] { load_state_dict(*net, other); },
      testing::ThrowsMessage<ShapeError>(testing::AllOf(
          HasSubstr("missing (1):\n    0.connection.bias"), HasSubstr("unexpected (1):\n    spare"),
          HasSubstr("1.connection.weight: expected [3, 5], got [2, 5]"))));
  EXPECT_TRUE(same_weights(*net, *before));

  const LoadReport report = load_state_dict(*net, other, StateDictOptions().strict(false));
  EXPECT_EQ(report.mismatched.size(), 2);
  EXPECT_TRUE(state_dict(*net)["0.connection.weight"].equal(other["0.connection.weight"]));
  EXPECT_THROW(
      load_state_dict(*net, StateDict{{"spare", torch::ones(1)}}, StateDictOptions().strict(false)),
      ShapeError);
}

TEST(StateDict, KeysAreSelectedStrippedAndRenamed) {
  const auto source = two_layers();
  const auto loads = [&](const std::function<std::string(std::string)>& key,
                         const StateDictOptions& options) {
    StateDict weights;
    for (const auto& item : state_dict(*source)) weights.insert(key(item.key()), item.value());
    if (options.key()) weights.insert("optimizer.step", torch::ones(1));
    auto net = two_layers();
    load_state_dict(*net, weights, options);
    return same_weights(*net, *source);
  };
  EXPECT_TRUE(loads([](auto key) { return "state_dict.module.backbone." + key; }, {}));
  EXPECT_TRUE(
      loads([](auto key) { return "runs.ema." + key; }, StateDictOptions().key("runs.ema")));
  EXPECT_TRUE(loads([](auto key) { return (key[0] == '0' ? "body." : "head.") + key; },
                    StateDictOptions().strip({{"body.", "head"}})));
  EXPECT_TRUE(loads([](auto key) { return key[0] == '1' ? "fc" + key.substr(12) : key; },
                    StateDictOptions().rename({{"fc", "1.connection"}})));
  // Every key is renamed, so none shows where the shared prefix ends until then.
  for (const std::string prefix :
       {"module.", "_orig_mod.module.", "state_dict.module.", "model.", "net.module."}) {
    const auto wrapped = [&](auto key) {
      return prefix + (key[0] == '0' ? "a" : "b") + key.substr(1);
    };
    for (const std::string& from : {std::string(), prefix}) {
      EXPECT_TRUE(loads(wrapped, StateDictOptions().rename({{from + "a", "0"}, {from + "b", "1"}})))
          << prefix << " " << from;
    }
  }
  EXPECT_TRUE(loads([](auto key) { return (key[0] == '0' ? "body." : "") + key; },
                    StateDictOptions().rename({{"body", ""}})));
  const auto compiled = [](auto key) {
    return key[0] == '1' ? "fc._orig_mod" + key.substr(12) : key;
  };
  for (const char* from : {"fc", "fc._orig_mod"}) {
    EXPECT_TRUE(loads(compiled, StateDictOptions().rename({{from, "1.connection"}})));
  }
  EXPECT_ERROR(loads([](auto key) { return "ema." + key; }, StateDictOptions().key("emma")),
               OptionError, "'ema'");
}

TEST(StateDict, WeightsInPartsOrInWrappersAreThoseThatTorchComputes) {
  const auto path = test::fixture("tensor_files/parametrized.pt");
  const auto weight_from = [&](const std::string& name, bool strict = true) {
    Sequential net(Linear(4, 3));
    load_state_dict(*net, path, StateDictOptions().key(name + ".model").strict(strict));
    return state_dict(*net)["0.weight"];
  };
  for (const char* name :
       {"weight_norm", "weight_norm_columns", "weight_norm_whole", "pruned", "compiled"}) {
    EXPECT_TRUE(weight_from(name).allclose(read_value(path).at(name).at("weight").tensor()))
        << name;
  }
  EXPECT_ERROR(weight_from("spectral_norm"), ShapeError, "no rename can help");
  const test::Warnings warnings;
  weight_from("spectral_norm", false);
  EXPECT_THAT(warnings.text(), testing::HasSubstr("some weights were not loaded"));
}

TEST(StateDict, AModuleWithPartsOfItsOwnGetsThem) {
  torch::nn::Module net;
  const Tensor g = net.register_parameter("weight_g", torch::zeros({2, 1}));
  net.register_parameter("weight_v", torch::zeros({2, 3}));
  load_state_dict(net,
                  StateDict{{"weight_g", torch::ones({2, 1})}, {"weight_v", torch::ones({2, 3})}});
  EXPECT_EQ(g.sum().item<float>(), 2);
}

TEST(StateDict, AQuantisedWeightIsNamed) {
  torch::nn::Module net;
  net.register_parameter("quantised", torch::zeros({2, 3}));
  EXPECT_ERROR(load_state_dict(net, test::fixture("tensor_files/python_types.pt"),
                               StateDictOptions().key("")),
               Error, "'quantised' (a quantised tensor)");
}

TEST(StateDict, TheCountOfBatchesMayBeAbsentAsInTorch) {
  torch::nn::BatchNorm1d norm(2);
  StateDict weights = state_dict(*torch::nn::BatchNorm1d(2));
  weights["running_mean"].fill_(3);
  weights.erase("num_batches_tracked");
  load_state_dict(*norm, weights);
  EXPECT_EQ(norm->running_mean.sum().item<float>(), 6);
  weights.erase("running_var");
  EXPECT_ERROR(load_state_dict(*norm, weights), ShapeError, "missing (1)");
}

TEST(StateDict, WorksWithLibTorchArchives) {
  const test::TempDir dir;
  const auto source = two_layers();
  torch::save(source, dir / "archive.pt");
  auto by_torch = two_layers();
  auto by_us = two_layers();
  torch::load(by_torch, dir / "archive.pt");
  load_state_dict(*by_us, dir / "archive.pt");
  EXPECT_TRUE(same_weights(*by_torch, *source));
  EXPECT_TRUE(same_weights(*by_us, *source));
  const Tensor input = torch::rand({6, 2, 4}) * 3;
  EXPECT_TRUE(by_torch->run(input).equal(by_us->run(input)));
}

TEST(StateDict, ALibTorchArchiveThatDoesNotFitChangesNothing) {
  const test::TempDir dir;
  torch::save(Sequential(Linear(4, 3), Linear(3, 5)), dir / "archive.pt");
  Sequential net(Linear(4, 3), Linear(3, 2));
  const auto before = state_hash(state_entries(*net));
  EXPECT_ERROR(torch::load(net, dir / "archive.pt"), ShapeError, "'1.weight'");
  EXPECT_EQ(state_hash(state_entries(*net)), before);
}

}  // namespace
}  // namespace snn
