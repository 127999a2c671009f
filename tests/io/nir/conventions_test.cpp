#include "files/hdf5_file.h"
#include "snn/io/convert.h"
#include "snn/io/experiment.h"
#include "snn/io/value.h"
#include "snn/learning/bptt.h"
#include "workspace.h"

#ifdef SNN_WITH_HDF5

namespace snn {
namespace {

std::string foreign_case(const std::string& name) { return test::fixture("foreign_cases/" + name); }

/// Also after a conversion, whose result must need no options.
void expect_tools_output(const std::filesystem::path& file, const NirOptions& options,
                         const Tensor& input, const Tensor& output) {
  SCOPED_TRACE(file.stem());
  const test::Warnings silenced;
  const auto net = read_nir(file, options);
  EXPECT_TRUE(net->run(input).allclose(output, 1e-5, 1e-5));
  if (options.tool() == "snntorch") return;  // its reset to zero is a refractory step
  const test::TempDir dir;
  convert_file(file, dir / "x.nir", ConvertOptions().nir(options));
  EXPECT_TRUE(read_nir(dir / "x.nir")->run(input).allclose(output, 1e-5, 1e-5));
  EXPECT_TRUE(nir_conventions(dir / "x.nir")["assumed"].empty());
}

TEST(NirConventions, EachToolsFileGivesItsOutput) {
  for (const auto& [name, options] : {std::pair{"sj_quantised", NirOptions()},
                                      {"sj_dt1ms", NirOptions()},
                                      {"sinabs_default", NirOptions().reset("subtract")},
                                      {"sinabs_default", NirOptions().tool("sinabs")}}) {
    const std::string stem = foreign_case(name);
    expect_tools_output(stem + ".nir", options, read_value(stem + "_in.npy").tensor(),
                        read_value(stem + "_out.npy").tensor());
  }
  const Value all = read_value(test::fixture("foreign_recorded/nir.pt"));
  ASSERT_EQ(all.as<Value::Dict>().size(), 8);
  for (const auto& [name, one] : all.as<Value::Dict>()) {
    expect_tools_output(test::fixture("foreign_recorded/" + name + ".nir"),
                        NirOptions::from(Description::parse(one.at("options").as<std::string>())),
                        one.at("input").tensor(), one.at("output").tensor());
  }
}

TEST(NirConventions, AnOptionOverridesTheTool) {
  const test::Warnings silenced;
  const auto spikes = [](const std::string& name, const NirOptions& options) {
    const Tensor input = read_value(foreign_case(name + "_in.npy")).tensor();
    return read_nir(foreign_case(name + ".nir"), options)->run(input).sum().item<int>();
  };
  EXPECT_EQ(spikes("sj_quantised", NirOptions().inclusive(false)), 98);
  EXPECT_EQ(spikes("sinabs_default", NirOptions().reset("subtract").inclusive(false)), 543);
  EXPECT_ERROR(spikes("sinabs_default", NirOptions().multi_spike(true).reset("subtract_next")),
               Error, "multi_spike");
}

TEST(NirConventions, TheCommandsSayWhatTheyAssumed) {
  const test::Workspace dir;
  const std::string file = foreign_case("sj_dt1ms.nir");
  const auto expected = nlohmann::json::parse(R"({"tool": "spikingjelly", "dt": 0.001,
      "integrator": "euler", "reset": "value", "inclusive": true, "multi_spike": false,
      "assumed": ["tool", "dt", "integrator", "reset", "inclusive", "multi_spike"]})");
  const std::string simulate =
      concat("simulate ", file, " --input ", foreign_case("sj_dt1ms_in.npy"));
  for (const std::string& command : {"inspect " + file, simulate, "convert " + file + " a.pt"}) {
    const test::Outcome outcome = dir.snn(command + " --json");
    EXPECT_EQ(nlohmann::json::parse(outcome.out)["conventions"], expected) << command;
    EXPECT_THAT(outcome.err, testing::HasSubstr("assuming tool = spikingjelly, dt = 0.001 s"));
    EXPECT_THAT(outcome.err, testing::Not(testing::HasSubstr("silent")));
  }
  EXPECT_THAT(dir.snn(simulate + " --set nir.dt=1e-4").err,
              testing::HasSubstr("layer '_3' is silent"));
}

TEST(NirConventions, ASimulationCountsEverySpikeOfAStep) {
  const auto result = test::Workspace().json(concat("simulate ", foreign_case("sinabs_default.nir"),
                                                    " --set nir.tool=sinabs --input ",
                                                    foreign_case("sinabs_default_in.npy")));
  const double seconds = 40 * 1e-4, neurons = 4 * 5;
  EXPECT_NEAR(result["population_rates_hz"]["5"].get<double>() * seconds * neurons, 580, 1e-6);
}

TEST(NirConventions, SeveralSpikesInAStepHaveAStraightGradient) {
  for (const std::string reset : {"subtract", "value"}) {
    torch::manual_seed(0);
    const auto net = module_types().create(
        {{"type", "Layer"},
         {"connection",
          {{"type", "Linear"}, {"in_features", 3}, {"out_features", 4}, {"bias", false}}},
         {"neuron", {{"type", "MultiSpikeLIF"}, {"threshold", 0.25}, {"reset", reset}}}});
    const Tensor input = 2 * torch::rand({9, 2, 3}), weights = torch::randn({9, 2, 4});
    const Tensor ours = net->parameters()[0], oracle = ours.clone().requires_grad_();
    Tensor v = torch::zeros({2, 4}), loss = torch::zeros({});
    for (int64_t t = 0; t < input.size(0); ++t) {
      v = 0.9 * v + input[t].mm(oracle.t());
      const Tensor count = (v.detach() / 0.25).floor().clamp_min(0);
      loss = loss + (weights[t] * v / 0.25 * (v > 0.125)).sum();
      v = reset == "subtract" ? v - 0.25 * count : v * (count == 0);
    }
    loss.backward();
    BPTT bptt(*net);
    ASSERT_GT(net->run(input).max().item<double>(), 1);
    bptt.backward(weights);
    EXPECT_TRUE(ours.grad().allclose(oracle.grad(), 1e-4, 1e-4)) << reset;
  }
}

TEST(NirConventions, AnIntegratorIsWrittenAsItsEquationHasIt) {
  const test::TempDir dir;
  const test::Warnings warnings;
  const auto r = [&](const NirOptions& options) {
    convert_file(foreign_case("sj_dt1ms.nir"), dir / "x.nir",
                 ConvertOptions().nir(options).force(true));
    return Hdf5Node(dir / "x.nir")["node"]["nodes"]["_3"]["r"].numbers()[0];
  };
  EXPECT_DOUBLE_EQ(r(NirOptions().dt(1e-3)), 1000);
  EXPECT_THAT(warnings.text(), testing::HasSubstr("needs steps of 0.001 s, the reset 'value', and "
                                                  "a spike where v >= threshold"));
}

TEST(NirConventions, ARefusalNamesEveryLayerAndItsCure) {
  const auto network =
      module_types().create(Description::parse(R"({"type": "Sequential", "layers": [
      {"type": "Input", "shape": [1, 4, 4]}, {"type": "MaxPool2d", "kernel_size": 2},
      {"type": "BatchNorm", "num_features": 1}, {"type": "LIF", "reset": "none"},
      {"type": "LIF"}, {"type": "IF", "inclusive": true}]})"));
  const test::TempDir dir;
  for (const char* cure : {"train with AvgPool2d", "--fold", "make it an LI", "fire alike"})
    EXPECT_ERROR(write_nir(*network, dir / "x.nir"), Error, cure);
}

TEST(NirConventions, AConv1dIsWrittenAsOne) {
  const test::Warnings silenced;
  const auto network =
      module_types().create(Description::parse(R"({"type": "Sequential", "layers": [
      {"type": "Input", "shape": [2, 9]},
      {"type": "Conv1d", "in_channels": 2, "out_channels": 3, "kernel_size": 3, "stride": 2}]})"));
  const test::TempDir dir;
  write_nir(*network, dir / "x.nir");
  const Tensor input = torch::rand({4, 2, 2, 9});
  EXPECT_TRUE(read_nir(dir / "x.nir")->run(input).allclose(network->run(input), 1e-5, 1e-5));
}

TEST(NirConventions, TheShippedConvolutionalNetworkSurvivesIt) {
  SNN_REQUIRE_DATA("nmnist");
  const test::Warnings silenced;
  const test::TempDir dir;
  RunContext context;
  context.data = test::data("");
  Config config(test::source("apps/configs/nmnist_conv_nir.yaml"));
  config.set("train.epochs=2");
  Experiment trained(config, context);
  const double accuracy = trained.train(TrainingRunOptions().out(dir / "run"))["accuracy"];
  EXPECT_GT(accuracy, 0.6);
  convert_file(dir / "run/last.pt", dir / "x.nir");
  const Tensor input = open_loader(config, Split::test, context.data)->next()->input;
  trained.network()->reset_state();
  EXPECT_TRUE(read_nir(dir / "x.nir")->run(input).equal(trained.network()->run(input)));
}

}  // namespace
}  // namespace snn

#endif
