#include "snn/io/state_dict.h"
#include "snn/io/value.h"
#include "workspace.h"

namespace snn {
namespace {

/// A network of tests/peers/check_foreign.py, with what its own library gave.
struct RecordedStateDict {
  explicit RecordedStateDict(const std::string& name)
      : record(read_value(test::fixture("foreign_recorded/state_dicts.pt")).at(name)),
        network(Description::parse(record.at("network").as<std::string>())),
        options(
            StateDictOptions::from(Description::parse(record.at("options").as<std::string>()))) {
    for (const auto& [key, value] : record.at("weights").tensors())
      weights.insert(key, value.tensor());
  }

  std::shared_ptr<Module> loaded() const {
    auto net = module_types().create(network);
    load_state_dict(*net, weights, options);
    return net;
  }
  bool is_matched_by(Module& net) const {
    return net.run(record.at("input").tensor()).equal(record.at("output").tensor());
  }

  Value record;
  Description network;
  StateDictOptions options;
  StateDict weights;
};

TEST(ForeignNeurons, EachGivesTheSpikesOfItsLibrary) {
  const test::Warnings warnings;
  const Value all = read_value(test::fixture("foreign_recorded/state_dicts.pt"));
  ASSERT_EQ(all.as<Value::Dict>().size(), 23);
  for (const auto& item : all.as<Value::Dict>()) {
    const RecordedStateDict one(item.first);
    const auto net = one.loaded();
    EXPECT_TRUE(one.is_matched_by(*std::dynamic_pointer_cast<Module>(net->clone()))) << item.first;
    EXPECT_TRUE(one.is_matched_by(*net)) << item.first;
  }
  EXPECT_THAT(warnings.text(), testing::HasSubstr("snnTorch's RLeaky with reset_delay = true"));
}

TEST(ForeignNeurons, TheyFollowRenamesAndWrappers) {
  const test::Warnings silenced;
  RecordedStateDict one("rleaky_zero");
  StateDict wrapped;
  for (const auto& item : one.weights) {
    const std::string& key = item.key();
    wrapped.insert("module." + (key.starts_with("lif") ? "cells" + key.substr(3) : key),
                   item.value());
  }
  one.weights = wrapped;
  EXPECT_ERROR(one.loaded(), ShapeError, "cells' is a neuron of snnTorch's");
  one.options.rename({{"cells", "lif"}});
  EXPECT_TRUE(one.is_matched_by(*one.loaded()));
  one.options.rename({{"cells.recurrent", "loop"}, {"cells", "lif"}});
  EXPECT_TRUE(one.is_matched_by(*one.loaded()));
  one.network["modules"]["lif"].erase("refractory");
  EXPECT_ERROR(one.loaded(), ShapeError, "give it refractory: 1");
}

TEST(ForeignNeurons, WhatCannotBeTakenIsRefusedWithItsCure) {
  const auto load = [](const std::string& name, const Description& changes) {
    RecordedStateDict one(name);
    one.network.merge_patch(changes);
    one.loaded();
  };
  const auto cells = [](const Description& options) {
    return Description{{"modules", {{"lif", options}}}};
  };
  EXPECT_ERROR(load("synaptic_subtract", cells({{"type", "LIF"}})), ShapeError,
               "make it a CubaLIF");
  EXPECT_ERROR(load("extreme", cells({{"type", "LIF"}})), ShapeError, "make it a SnnTorchLIF");
  EXPECT_ERROR(load("leaky_zero", cells({{"type", "LI"}})), ShapeError, "make it a LIF");
  EXPECT_ERROR(load("learned", cells({{"learn", "threshold"}})), ShapeError, "set per to neuron");
  EXPECT_ERROR(load("graded", {{"modules", {{"after", {{"gain", 1.0}}}}}}), ShapeError,
               "{type: DirectEncoder, gain: 2.5}");
  EXPECT_ERROR(load("rleaky_none", {{"modules", {{"loop", nullptr}}}}), ShapeError,
               "from it to itself");
}

TEST(ForeignNeurons, AFailedLoadSetsNoOptionAndAPartialOneWarns) {
  RecordedStateDict one("leaky_subtract");
  one.weights.erase("fc.bias");
  const auto net = module_types().create(one.network);
  const Description before = net->describe();
  EXPECT_ERROR(load_state_dict(*net, one.weights), ShapeError, "fc.bias");
  EXPECT_EQ(net->describe(), before);

  const test::Warnings warnings;
  load_state_dict(*net, RecordedStateDict("synaptic_none").weights,
                  StateDictOptions().strict(false));
  EXPECT_THAT(warnings.text(), testing::HasSubstr("make it a CubaLIF"));
}

TEST(ForeignNeurons, PredictGivesSnnTorchsScoresAndSaysWhatItAssumed) {
  const std::string stem = test::fixture("foreign_cases/snntorch_leaky").string();
  const test::Outcome outcome = test::run_snn(
      concat("predict ", stem, ".pth ", stem, "_in.npy --config ", stem, ".yaml --json"));
  ASSERT_EQ(outcome.status, 0) << outcome.err;
  const auto result = Description::parse(outcome.out);
  const Tensor truth = read_value(stem + "_out.npy").tensor();
  ASSERT_EQ(result["predictions"].size(), truth.size(0));
  for (int64_t n = 0; n < truth.size(0); ++n) {
    const auto scores = result["predictions"][n]["scores"].get<std::vector<float>>();
    EXPECT_TRUE(torch::tensor(scores).allclose(truth[n].to(torch::kFloat))) << n;
  }
  EXPECT_EQ(result["conventions"]["lif"]["reset"], "subtract_next");
  EXPECT_THAT(outcome.err, testing::HasSubstr("assuming snnTorch's Leaky"));
}

}  // namespace
}  // namespace snn
