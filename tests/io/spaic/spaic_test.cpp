#include "snn/modules/spaic.h"
#include "snn/io/network_files.h"
#include "snn/learning/bptt.h"
#include "snn/learning/online_stdp.h"
#include "snn/modules/decoders.h"
#include "snn/modules/linear.h"
#include "snn/modules/monitors.h"
#include "snn/modules/neurons.h"
#include "spaic/spaic_tables.h"
#include "support.h"

namespace snn {
namespace {

namespace fs = std::filesystem;

Tensor recorded(const Description& numbers) {
  Values values;
  decode(numbers, values);
  return values.tensor().to(torch::kFloat);
}

void expect_close(const Tensor& ours, const Description& theirs, const std::string& what,
                  double tolerance = 1e-4) {
  const Tensor truth = recorded(theirs).view_as(ours);
  EXPECT_LE(((ours - truth).abs() / truth.abs().clamp_min(1)).max().item<double>(), tolerance)
      << what;
}

/// What SPAIC's `run` does, and the update that the recording script makes after it.
NamedOutputs run_once(const Model& model, const Description& expected,
                      const std::vector<std::string>& outputs) {
  model.network->reset_state();
  for (const auto& rule : model.rules) {
    if (expected.contains("target")) rule->set_target(recorded(expected["target"]));
    if (expected.contains("reward"))
      dynamic_cast<OnlineRSTDP&>(*rule).set_reward(expected["reward"]);
  }
  const Tensor input = recorded(expected["input"]);
  const bool timed = input.dim() > 2;
  const auto steps = timed ? std::nullopt : std::optional<int64_t>(expected["steps"]);
  NamedOutputs results =
      model.network->run({{"", timed ? input.transpose(0, 1) : input}}, outputs, steps);
  if (expected.contains("count_gradient")) {
    Tensor gradient = torch::zeros_like(results["spike_counts"]);
    gradient[-1] = recorded(expected["count_gradient"]);
    model.optimizer->zero_grad();
    dynamic_cast<BPTT&>(*model.rules[0]).backward(NamedOutputs{{"spike_counts", gradient}});
    model.optimizer->step();
  }
  return results;
}

void expect_as_recorded(const Model& model, const fs::path& folder) {
  const auto expected = Description::parse(test::contents(folder / "expected.json"));
  auto& network = dynamic_cast<NetworkImpl&>(*model.network);
  std::vector<std::string> outputs;
  std::map<std::string, StateMonitor> voltages;
  for (const auto& group : expected["groups"].items()) {
    outputs.push_back(spaic::member_path(group.key()));
    network.tap(concat("watch", outputs.size()), outputs.back(), voltages[group.key()]);
  }
  for (const auto& decoder : expected["decoders"].items())
    outputs.push_back(spaic::member_path(decoder.key()));
  for (int run = 1; run < expected.value("runs", 1); ++run) run_once(model, expected, outputs);
  const NamedOutputs results = run_once(model, expected, outputs);

  for (const auto& group : expected["groups"].items()) {
    const std::string path = spaic::member_path(group.key());
    expect_close(results[path].transpose(0, 1), group.value()["O"], path + " spikes", 0);
    expect_close(voltages[group.key()]->values().transpose(0, 1), group.value()["V"],
                 path + " voltage");
  }
  for (const auto& decoder : expected["decoders"].items()) {
    expect_close(results[spaic::member_path(decoder.key())][-1], decoder.value(), decoder.key());
  }
  const Description learned = expected.value("after_run", Description::object());
  for (const auto& item : learned.items()) {
    const auto [member, variable] = spaic::split_key(item.key());
    const std::string name = member + (variable == "{weight}" ? ".weight" : ".theta_start");
    expect_close(state_dict(network)[name], item.value(), name, 2e-6);
  }
}

/// The structure that the case `state_only` does not hold.
Model state_only_model() {
  Network net;
  net->add("input", Input(6));
  net->add("layer1", CLIF(5));
  net->add("layer2", LIF(LIFOptions(3).tau(8.0)));
  net->connect("connection1", "input", "layer1", Linear(LinearOptions(6, 5).bias(false).delay(1)));
  net->connect("connection2", "layer1", "layer2", Linear(LinearOptions(5, 3).bias(false).delay(1)));
  net->tap("output", "layer2", CountDecoder());
  state_from_dict(*net, StateOptions().directory(test::fixture("spaic")).name("state_only"));
  return {net.ptr()};
}

Model load_case(const fs::path& folder) {
  return folder.filename() == "state_only" ? state_only_model() : network_load(folder);
}

std::vector<fs::path> spaic_cases(const std::string& collection, size_t count) {
  std::vector<fs::path> folders;
  for (const auto& entry : fs::directory_iterator(test::fixture(collection))) {
    if (entry.is_directory()) folders.push_back(entry.path());
  }
  EXPECT_EQ(folders.size(), count);
  return folders;
}

TEST(Spaic, ItsSavedNetworksRunAsTheyDidThere) {
  for (const auto& [collection, count] : {std::pair{"spaic", 10}, {"spaic_recorded", 14}}) {
    for (const fs::path& folder : spaic_cases(collection, count)) {
      SCOPED_TRACE(folder.filename());
      try {
        expect_as_recorded(load_case(folder), folder);
      } catch (const std::exception& error) {
        ADD_FAILURE() << error.what();
      }
    }
  }
}

TEST(Spaic, TheyDoSoAfterSavingInEitherDialect) {
  for (const auto& [collection, count] : {std::pair{"spaic", 10}, {"spaic_recorded", 14}}) {
    for (const fs::path& folder : spaic_cases(collection, count)) {
      for (const char* dialect : {"snn", "spaic"}) {
        SCOPED_TRACE(concat(folder.filename(), dialect));
        const test::TempDir dir;
        const auto options =
            NetworkSaveOptions().directory(dir.path()).dialect(dialect).format("yaml");
        try {
          expect_as_recorded(network_load(network_save(load_case(folder), options).path), folder);
        } catch (const std::exception& error) {
          ADD_FAILURE() << error.what();
        }
      }
    }
  }
}

TEST(Spaic, LearnersMonitorsAndProjectionsSurvive) {
  const auto again = [](const char* name) {
    const Model model = network_load(test::fixture(std::string("spaic/") + name));
    return network_load(network_save(model, NetworkSaveOptions().dialect("spaic").write(false)));
  };
  const Model learning = again("yaml_separate");
  EXPECT_EQ(learning.optimizer->describe()["betas"][1], 0.99);
  EXPECT_EQ(learning.optimizer->parameters().size(), 3);
  EXPECT_EQ(learning.schedule->describe()["step_size"], 10);
  EXPECT_EQ(learning.network->describe()["modules"]["mon_v"]["neurons"], Description({0, 2}));
  const auto nested = std::dynamic_pointer_cast<NetworkImpl>(again("yaml_nested").network);
  EXPECT_EQ(nested->tagged("proj").size(), 2);
  EXPECT_THAT(nested->tagged("exc"), testing::ElementsAre("block.layer1", "head.out"));
}

/// Loads a case with one piece of its text replaced.
Model load_edited(const std::string& file, const std::string& from, const std::string& to) {
  const test::TempDir dir;
  const fs::path original = test::fixture("spaic/" + file);
  fs::copy(original.parent_path(), dir.path(), fs::copy_options::recursive);
  std::string text = test::contents(original);
  return network_load(
      dir.write(original.filename(), text.replace(text.find(from), from.size(), to)));
}

TEST(Spaic, WhatIsUnsupportedIsNamedWithItsPlace) {
  const std::string file = "json_separate/json_separate.json";
  EXPECT_ERROR(load_edited(file, "\"lif\"", "\"plif\""), FileError,
               "'layer1': unsupported neuron model 'plif'");
  EXPECT_ERROR(
      load_edited(file, "\"parameters\": {}", R"("parameters": {"weight_quantization": 8})"),
      FileError, "'connection1': unsupported option 'weight_quantization'");
  EXPECT_ERROR(load_edited(file, "\"basic\"", "\"electrical\""), FileError,
               "'connection1': unsupported synapse_type");
  EXPECT_ERROR(load_edited(file, "spike_counts", "spike_conv"), FileError,
               "'output': unsupported decoder");
  EXPECT_ERROR(load_edited(file, "./parameters/_var", "../_var"), FileError,
               "outside the network's folder");
  EXPECT_ERROR(load_edited(file, "_parameters_dict.pt", "gone.pt"), FileError,
               "gone.pt: cannot read");
  EXPECT_ERROR(load_edited("json_combine/json_combine.json", "\"weight\"", "\"w\""), FileError,
               "without weights");
}

TEST(Spaic, KeywordsMeanWhatTheyDidThere) {
  const test::Warnings warnings;
  const fs::path folder = test::fixture("spaic_keywords/keywords");
  expect_as_recorded(network_load(folder), folder);
  EXPECT_THAT(warnings.text(), testing::HasSubstr("'first': ignoring the option 'tau_p'"));
  EXPECT_THAT(warnings.text(), testing::Not(testing::HasSubstr("'time'")));

  const std::string file = "../spaic_keywords/time_option/spaic_time_option.json";
  const auto gain = [](const Model& model) {
    return model.network->describe()["modules"]["input"]["layers"][1]["gain"];
  };
  EXPECT_EQ(gain(network_load(test::fixture("spaic_keywords/time_option/spaic_time_option.json"))),
            0.1);
  EXPECT_EQ(gain(load_edited(file, "\"_dt\": null", "\"_dt\": 0.5")), 0.5);
  EXPECT_ERROR(load_edited(file, "\"runtime\": 2.0", "\"runtime\": 4.0"), FileError,
               "'output': it starts anew every 20 steps of a run of 40");
  EXPECT_ERROR(load_edited(file, "\"time\": 2.0", "\"end_time\": 1.0"), FileError,
               "'input': unsupported option 'end_time'");
}

TEST(Spaic, ANumPyScalarInYamlIsANumber) {
  const Model model = load_edited(
      "yaml_nested/yaml_nested.yml", "neuron_num: 5",
      "tau_m: !!python/object/apply:numpy.core.multiarray.scalar ["
      "!!python/object/apply:numpy.dtype {args: [f8, false, true]}, !!binary AAAAAAAAKUA=]");
  EXPECT_EQ(model.network->describe()["modules"]["layer1"]["tau"], 12.5);
}

TEST(Spaic, RefusesByNameWhatItCannotExpress) {
  const auto save = [](const LinearOptions& link, const LIFOptions& cells) {
    const Sequential net(Input(3), Layer(Linear(link), LIF(cells)));
    return network_load(network_save(net, NetworkSaveOptions().dialect("spaic").write(false)))
        .network;
  };
  EXPECT_EQ(save(LinearOptions(3, 2).delay(4), LIFOptions(2))
                ->describe()["modules"]["1_connection"]["delay"],
            4);
  EXPECT_ERROR(save(LinearOptions(3, 2), LIFOptions(2)), Error,
               "layer '1.connection' (Linear): a connection there takes one step");
  EXPECT_ERROR(save(LinearOptions(3, 2).delay(1), LIFOptions(2).refractory(2)), Error,
               "the option 'refractory'");
}

}  // namespace
}  // namespace snn
