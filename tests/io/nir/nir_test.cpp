#include "snn/io/nir.h"

#include "files/hdf5_file.h"
#include "snn/io/recording.h"
#include "snn/io/value.h"
#include "snn/learning/bptt.h"
#include "snn/learning/loss.h"
#include "snn/learning/optimizer.h"
#include "snn/modules/conv.h"
#include "snn/modules/elementwise.h"
#include "snn/modules/layer.h"
#include "snn/modules/linear.h"
#include "snn/modules/neurons.h"
#include "snn/modules/pooling.h"
#include "support.h"

#ifdef SNN_WITH_HDF5
#include <hdf5.h>

namespace snn {
namespace {

std::shared_ptr<Module> through_nir(const Module& network, const NirOptions& options = {}) {
  const test::TempDir dir;
  write_nir(network, dir / "x.nir", options);
  return read_nir(dir / "x.nir");
}

TEST(Nir, TheLifExampleSpikesWhenTheExactSolutionDoes) {
  SNN_REQUIRE_DATA("nir");
  std::istringstream rows(test::contents(test::data("nir/01_lif/lif_exact.csv")));
  std::vector<float> input;
  for (std::string row; std::getline(rows, row);) input.push_back(std::stof(row));
  const Tensor spikes =
      read_nir(test::data("nir/01_lif/lif_norse.nir"))->run(torch::tensor(input).view({-1, 1, 1}));
  EXPECT_TRUE(spikes.flatten().nonzero().flatten().equal(torch::tensor({460, 510, 710, 760})));
  EXPECT_EQ(read_nir(test::data("nir/01_lif/lif_rockpool.nir"))->output_shape(), Shape(1));
}

TEST(Nir, TheCnnClassifiesNmnist) {
  SNN_REQUIRE_DATA("nir");
  SNN_REQUIRE_DATA("nmnist");
  const auto net = read_nir(test::data("nir/02_cnn/cnn_sinabs.nir"));
  int right = 0;
  for (const auto& entry :
       std::filesystem::recursive_directory_iterator(test::data("nmnist/Test"))) {
    if (entry.is_directory()) continue;
    Tensor frames = torch::zeros({300, 1, 2, 34, 34});
    auto counts = frames.accessor<float, 5>();
    for (const Event& e : read_recording(entry.path()).events) {
      if (e.t < 300'000) ++counts[e.t / 1000][0][e.polarity][e.y][e.x];
    }
    net->reset_state();
    right += concat(net->run(frames).sum(0).argmax().item<int64_t>()) ==
             entry.path().parent_path().filename();
  }
  std::cout << right << " of 100\n";
  EXPECT_GE(right, 99);
  EXPECT_STREQ(dynamic_cast<Module&>(find_module(*net, "1")).activity().path, "fused");
}

TEST(Nir, TheBrailleNetworkGivesItsRecordedSpikes) {
  SNN_REQUIRE_DATA("nir");
  const auto folder = test::data("nir/03_rnn");
  const Tensor input = read_value(folder / "input_sample0.npy").tensor().unsqueeze(1);
  const Tensor truth =
      read_value(folder / "snntorch_activity_noDelay_bias_zero.npy").tensor().to(torch::kFloat);
  ASSERT_EQ(truth.sum().item<double>(), 119);
  const auto hidden = [&](Module& net, const std::string& name) {
    return net.run({{"", input}}, {name})[name].squeeze(1);
  };
  const auto flat = read_nir(folder / "braille_noDelay_bias_zero.nir");
  EXPECT_TRUE(hidden(*through_nir(*flat), "lif1_lif").equal(truth));
  EXPECT_TRUE(hidden(*flat, "lif1.lif").equal(truth));
  EXPECT_TRUE(hidden(*read_nir(folder / "braille_noDelay_bias_zero_subgraph.nir"), "lif1.lif1")
                  .equal(truth));
}

void expect_recording(const std::string& name, const NirOptions& options, double tolerance) {
  SCOPED_TRACE(name);
  const Value recording = read_value(test::fixture("nir_recorded/" + name + ".npz"));
  const Tensor truth = recording.at("output").tensor();
  const auto net = read_nir(test::fixture("nir_recorded/" + name + ".nir"), options);
  ASSERT_GT(truth.std().item<double>(), 0.1);
  EXPECT_TRUE(net->run(recording.at("input").tensor()).allclose(truth, tolerance, tolerance));
  EXPECT_TRUE(through_nir(*net, options)
                  ->run(recording.at("input").tensor())
                  .allclose(truth, tolerance, tolerance));
}

TEST(Nir, NetworksFromSnnTorchGiveItsSpikes) {
  expect_recording("snntorch_zero", {}, 0);
  expect_recording("snntorch_default", NirOptions().reset("subtract_next"), 0);
  expect_recording("snntorch_conv", NirOptions().reset("subtract_next"), 0);
}

TEST(Nir, TheOtherNodesFollowTheirEquations) { expect_recording("other_nodes", {}, 1e-5); }

TEST(Nir, AnImportedNetworkCanBeFineTuned) {
  const auto net = read_nir(test::fixture("nir_recorded/snntorch_zero.nir"));
  BPTT bptt(*net);
  Adam adam(net->parameters(), 0.02);
  torch::manual_seed(0);
  const Tensor input = torch::eye(6).narrow(0, 0, 4).expand({10, 4, 6});
  std::vector<double> losses;
  for (int step = 0; step < 60; ++step) {
    net->reset_state();
    adam.zero_grad();
    const auto [loss, gradient] = rate_loss(net->run(input), torch::arange(4));
    bptt.backward(gradient);
    adam.step();
    losses.push_back(loss.item<double>());
  }
  EXPECT_LT(losses.back(), losses.front() / 2);
}

TEST(Nir, AnExportComputesTheSame) {
  torch::manual_seed(0);
  Network net(NetworkOptions().input("front").output("readout").dt(0.5));
  net->add("front",
           Sequential(Input(Shape{2, 6, 6}),
                      Layer(Conv2d(Conv2dOptions(2, 3, 3).padding(1).delay(2)), SumPool2d(2),
                            IF(IFOptions().threshold({0.5, 1.0, 1.5}).gain(2.0))),
                      Dropout(), Flatten()));
  net->add("cells",
           CubaLIF(CubaLIFOptions(5).tau(4.0).synapse_tau(2.0).threshold(0.3).v_reset(-0.2)));
  net->add("readout", LI(LIOptions(2).tau(3.0).form("exponential").v_rest(0.1)));
  net->connect("in", "front", "cells", Linear(27, 5));
  net->connect("loop", "cells", "cells", Lateral(5));
  net->connect("out", "cells", "readout", Linear(LinearOptions(5, 2).bias(false)));
  net->connect("back", "readout", "cells", Linear(2, 5));
  net->eval();
  const Tensor input = (torch::rand({30, 3, 2, 6, 6}) < 0.3).to(torch::kFloat);
  const auto copy = through_nir(*net, NirOptions().dt(0.01));
  const Tensor output = net->run(input);
  ASSERT_GT(output.std(0).min().item<double>(), 0.01);
  EXPECT_TRUE(copy->run(input).allclose(output, 1e-5, 1e-5));
}

TEST(Nir, AnExportThatWouldChangeTheDynamicsIsRefused) {
  const auto layer = [](const LIFOptions& cells) { return Layer(Linear(3, 2), LIF(cells)); };
  EXPECT_ERROR(through_nir(*layer(LIFOptions(2).refractory(1))), Error,
               "layer 'neuron' (LIF): it has nothing like the option 'refractory'");
  EXPECT_ERROR(through_nir(*layer(LIFOptions(2).reset("subtract"))), Error,
               "its reset is 'subtract'");
  EXPECT_ERROR(through_nir(*Layer(Linear(3, 2), AdaptiveLIF(2))), Error, "no such node");
  EXPECT_ERROR(through_nir(*Linear(LinearOptions(9, 9).delay(1).max_delay(5))), Error,
               "differ in delay");
}

TEST(Nir, WhatCannotBeReadIsNamed) {
  const test::TempDir dir;
  const auto read = [&](const Value::Dict& node, const char* last = "output") {
    const Value port = Value::Dict{{"type", "Input"}, {"shape", torch::tensor({2})}};
    const Value::Dict nodes = {
        {"input", port}, {"middle", node}, {"output", Value::Dict{{"type", "Output"}}}};
    const Value::List edges = {Value::List{"input", "middle"}, Value::List{"middle", last}};
    const Value graph = Value::Dict{{"type", "NIRGraph"}, {"nodes", nodes}, {"edges", edges}};
    return read_nir(dir.write("x.nir", format_hdf5(Value::Dict{{"node", graph}})));
  };
  const Value::Dict scalars = {
      {"type", "LIF"}, {"tau", 1e-3}, {"r", 1.0}, {"v_leak", 0.0}, {"v_threshold", 1.0}};
  EXPECT_EQ(read(scalars)->output_shape(), Shape(2));
  EXPECT_ERROR(read(scalars, "nowhere"), FileError, "unknown node 'nowhere'");
  EXPECT_ERROR(read({{"type", "Izhikevich"}}), FileError,
               "x.nir: node 'middle' (Izhikevich): unsupported");
  EXPECT_ERROR(read({{"type", "LI"}, {"tau", 1e-5}, {"r", 1.0}}), FileError, "choose a smaller dt");
  EXPECT_ERROR(read({{"type", "Delay"}, {"delay", 1.5e-4}}), FileError, "no multiple of dt");
  EXPECT_ERROR(read({{"type", "Delay"}, {"delay", 1e100}}), FileError, "x.nir: node 'middle'");
  EXPECT_ERROR(read({{"type", "Linear"}, {"weight", torch::ones({2, 3})}}), FileError,
               "weight has shape [2, 3]");
  EXPECT_ERROR(read_nir(dir.write("y.nir", "text")), FileError, "not a NIR file");
}

TEST(Nir, AGraphThatDeclaresMoreThanItHoldsIsRefused) {
  const test::TempDir dir;
  const Value nodes = Value::Dict{{"a", Value::Dict{{"type", "Linear"}}}};
  const Value graph = Value::Dict{{"type", "NIRGraph"}, {"nodes", nodes}};
  const auto path = dir.write("x.nir", format_hdf5(Value::Dict{{"node", graph}}));
  const hsize_t size = Hdf5Node::kUnchecked;
  const hid_t file = H5Fopen(path.c_str(), H5F_ACC_RDWR, H5P_DEFAULT);
  const hid_t space = H5Screate_simple(1, &size, nullptr);
  for (int k = 0; k < 40; ++k) {
    H5Dclose(H5Dcreate2(file, concat("node/nodes/a/", k).c_str(), H5T_NATIVE_UINT8, space,
                        H5P_DEFAULT, H5P_DEFAULT, H5P_DEFAULT));
  }
  H5Sclose(space);
  H5Fclose(file);
  EXPECT_ERROR(read_nir(path), FileError, "numbers, but the file does not hold them");
}

TEST(Nir, TheLimitOnNumbersIsCheckedBeforeTheyAreRead) {
  const test::TempDir dir;
  const Value nodes =
      Value::Dict{{"a", Value::Dict{{"type", "Linear"}, {"weight", torch::ones({1237, 3})}}}};
  std::string bytes =
      format_hdf5(Value::Dict{{"node", Value::Dict{{"type", "NIRGraph"}, {"nodes", nodes}}}});
  const std::string rows("\xD5\x04\0\0\0\0\0\0", 8);  // 1237, as the size and as the largest size
  for (size_t at = bytes.find(rows); at != bytes.npos; at = bytes.find(rows)) bytes[at + 3] = 0x40;
  EXPECT_ERROR(read_nir(dir.write("x.nir", bytes)), FileError, "limit of 2^29 numbers");
}

}  // namespace
}  // namespace snn

#endif
