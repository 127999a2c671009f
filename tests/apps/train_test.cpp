#include "mpirun.h"
#include "workspace.h"

namespace {

using snn::test::contents;
using snn::test::Workspace;
using testing::HasSubstr;

TEST(Train, LearnsAndEvalAndPredictAgree) {
  const Workspace dir;
  const auto trained = dir.json("train tiny.yaml");
  EXPECT_GT(trained["accuracy"], 0.9);
  EXPECT_GT(trained["samples_per_s"], 0);

  // From another folder, so that the config's relative path must have been kept in full.
  const auto last = (dir / "runs/tiny/last.pt").string();
  const auto again =
      nlohmann::json::parse(snn::test::run_snn("eval --json --threads 1 " + last).out);
  EXPECT_EQ(again["accuracy"], trained["accuracy"]);
  EXPECT_EQ(again["loss"], trained["loss"]);
  EXPECT_EQ(dir.json("eval runs/tiny/best.pt")["accuracy"], trained["best"]["accuracy"]);
  EXPECT_EQ(dir.snn("predict runs/tiny/last.pt bars/low/2.csv bars/middle/1.csv").out,
            "bars/low/2.csv: low\nbars/middle/1.csv: middle\n");

  dir.expect_refusal("eval runs/tiny", "such as runs/tiny/last.pt");
  dir.expect_refusal("train runs/tiny/last.pt", "holds tensors");

  const std::string report = contents(dir / "runs/tiny/report.html");
  for (const char* part : {"Accuracy", "true class", "Spikes of 20 neurons of hidden.neuron",
                           "Voltages in hidden.neuron, before their reset", "threshold",
                           "data:image/png", "&#60;b&#62;top"}) {
    EXPECT_THAT(report, HasSubstr(part));
  }
  EXPECT_THAT(report, testing::Not(HasSubstr("<b>")));
  EXPECT_THAT(contents(dir / "runs/tiny/events.out.tfevents.snn"),
              HasSubstr("validation/accuracy"));
}

TEST(Train, NeverOverwritesUnasked) {
  const Workspace dir;
  dir.write("runs/tiny/last.pt", "precious");
  EXPECT_EQ(dir.json("train tiny.yaml --stop-after 1")["out"], "runs/tiny-2");
  EXPECT_EQ(dir.json("train tiny.yaml --stop-after 1 --resume")["batches"], 2);
  dir.expect_refusal("train tiny.yaml --out runs/tiny", "--resume");
  dir.expect_refusal("train tiny.yaml --out runs/tiny --resume", "last.pt");
  EXPECT_EQ(contents(dir / "runs/tiny/last.pt"), "precious");
  EXPECT_EQ(dir.json("train tiny.yaml --out runs/tiny --overwrite --stop-after 0")["batches"], 0);
}

TEST(Train, NamesMistakesInTheConfigAndTheData) {
  const Workspace dir;
  const auto edited = [&](const std::string& from, const std::string& to) {
    std::string text = contents(dir / "tiny.yaml");
    dir.write("edited.yaml", text.replace(text.find(from), from.size(), to));
    return "train edited.yaml";
  };
  dir.expect_refusal(edited("decay", "decya"),
                     "edited.yaml: line 13: network.layers.1.neuron.decya: "
                     "unknown option; did you mean 'decay'?");
  dir.expect_refusal(edited("batch_size: 8", "batch_size: 0"), "line 5: data.batch_size: must be");
  dir.expect_refusal(edited("in_features: 20", "in_features: 21"), "[21]");
  dir.expect_refusal(edited("path: bars", "name: nmnist") + std::string(" --data none"),
                     "not in none/nmnist; unpack Train.zip");
  dir.write("some/mnist/README", "");
  dir.expect_refusal("train mnist_mlp --data some", "If some/mnist is incomplete, put train-");
  dir.expect_refusal("train mnist_mlp --data some/mnist", "the folder above");
  dir.expect_refusal("train mnist_mlp --set data.path=some/mnist",
                     (canonical(dir.path()) / "some/mnist: there is no").string());
  dir.expect_refusal("train tiny.yaml --set optimiser.lr=1", "--set: optimiser: unknown option");
  dir.expect_refusal("train fashion_mpl", "did you mean 'fashion_mlp'?");
  EXPECT_FALSE(exists(dir / "runs"));
  dir.write("bars/low/2.csv", "t,x,y,p\n1,2,3,1\n2,3");
  dir.expect_refusal("train tiny.yaml", "2.csv: cut off in mid-event: line 3");
}

TEST(Train, ADivergingRunKeepsItsLastGoodCheckpoint) {
  const Workspace dir;
  const auto outcome = dir.snn("train tiny.yaml --set schedule.gamma=1e40");
  EXPECT_EQ(outcome.status, 1);
  EXPECT_THAT(outcome.err, HasSubstr("last.pt is the last good checkpoint"));
  EXPECT_GT(dir.json("eval runs/tiny/last.pt")["accuracy"], 0.5);
}

TEST(Train, WarnsOfSilentAndSaturatedLayers) {
  const Workspace dir;
  const std::string train =
      "train tiny.yaml --stop-after 1 --set network.layers.1.neuron.threshold=";
  EXPECT_THAT(dir.snn(train + "1e6").err, HasSubstr("layer 'hidden.neuron' is silent"));
  EXPECT_THAT(dir.snn(train + "-1e6").err, HasSubstr("layer 'hidden.neuron' is always firing"));
}

TEST(Train, APenaltyInTheConfigSetsTheFiringOfHiddenLayers) {
  const Workspace dir;
  const auto penalty = [](const char* rest) {
    return snn::concat(
        "train tiny.yaml --set train.epochs=8 --set 'extra_losses=[{type: RatePenalty, ", rest,
        "}]'");
  };
  const auto low = dir.json(penalty(R"(output: "*.neuron", target: 0.05, weight: 100)"));
  EXPECT_NEAR(low["firing"]["hidden.neuron"], 0.05, 0.03);
  const auto high = dir.json(penalty("output: hidden, target: 0.5, weight: 100"));
  EXPECT_NEAR(high["firing"]["hidden.neuron"], 0.5, 0.05);
  dir.expect_refusal(penalty("output: hiden"), "did you mean 'hidden'?");
  dir.expect_refusal(penalty("output: hidden, weight: -1"), "weight: must be at least 0");
  EXPECT_THAT(dir.snn(penalty("output: \"0\"") + " --stop-after 1").err,
              HasSubstr("nothing that learns comes before '0'"));
  dir.expect_refusal(penalty("target: 0"), "extra_losses.0.output: is required");
}

TEST(Train, FreezesTheModulesThatTheConfigNames) {
  const Workspace dir;
  const auto sums = [&](const char* run, const char* flags) {
    dir.json(snn::concat("train tiny.yaml --set freeze=hidden --out ", run, flags));
    const auto tensors = dir.json(snn::concat("inspect ", run, "/last.pt"))["tensors"];
    return std::pair(tensors.at("state_dict.hidden.connection.weight"),
                     tensors.at("state_dict.2.connection.weight"));
  };
  const auto early = sums("early", " --stop-after 1"), late = sums("late", "");
  EXPECT_EQ(early.first, late.first);
  EXPECT_NE(early.second, late.second);
  dir.expect_refusal("train tiny.yaml --set freeze=hiden", "did you mean 'hidden'?");
}

TEST(Train, AFoldedModelKeepsItsRunsTransformsAndClasses) {
  const Workspace dir;
  const std::string train =
      "train tiny.yaml --out run --set 'network.layers.1.between=[{type: BatchNorm, "
      "num_features: 20, over_time: true}]' --set 'data.transforms.3={type: Standardize}'";
  dir.expect_refusal(train + " --set train.truncate=2", "'truncate' cuts up");
  dir.json(train + " --overwrite");
  dir.json("convert --fold run/last.pt folded.pt");
  EXPECT_THAT(dir.snn("inspect folded.pt").out, testing::Not(HasSubstr("BatchNorm")));
  const auto folded = dir.json("eval folded.pt"), original = dir.json("eval run/last.pt");
  EXPECT_EQ(folded["class_accuracy"], original["class_accuracy"]);
  EXPECT_NEAR(folded["loss"], original["loss"], 1e-4);
}

TEST(Train, ARunOfAnEarlierShippedConfigResumesUnderItsName) {
  SNN_REQUIRE_DATA("mnist");
  const Workspace dir;
  const std::string flags = snn::concat(" --data ", snn::test::data(""), " --stop-after 1 --seed 3",
                                        " --set data.name=mnist",
                                        " --set data.train_samples=200 --set data.test_samples=8");
  const auto earlier = snn::test::source("apps/configs/earlier/1/fashion_conv.yaml");
  dir.json(snn::concat("train ", earlier, flags));
  EXPECT_EQ(dir.json("train fashion_conv --resume" + flags)["batches"], 2);
  dir.expect_refusal("train fashion_conv --resume --set optimizer.lr=1" + flags,
                     "different config");
  EXPECT_EQ(dir.json("train fashion_conv --resume --out new" + flags)["batches"], 1);
  EXPECT_THAT(dir.snn("inspect new/last.pt").out, HasSubstr("BatchNorm"));
}

TEST(CommandLine, HelpVersionListAndUsage) {
  using snn::test::run_snn;
  EXPECT_THAT(run_snn("--version").out,
              testing::ContainsRegex("LibTorch: 2.*SIMD: .*CUDA: .*MPI: "));
  EXPECT_THAT(run_snn("train --help").out, HasSubstr("Examples:"));
  const auto lif = nlohmann::json::parse(run_snn("list lif --json").out);
  EXPECT_EQ(lif["modules"]["LIF"]["options"]["threshold"]["default"], 1);
  EXPECT_THAT(run_snn("list trace").out, HasSubstr("instead of tau (0 to 1)"));
  const Workspace dir;
  dir.expect_refusal("inspect 'a\x1B[2J'", "a\\x1b[2J");
  dir.expect_refusal("trian", "did you mean 'train'?");
  dir.expect_refusal("train tiny.yaml --stop-after -3", "whole number");
  dir.expect_refusal("train tiny.yaml --device tpu", "--device tpu");
}

TEST(CommandLine, InspectsEvents) {
  const Workspace dir;
  dir.write("a.csv", "t,x,y,p\n5,1,20,1\n3,2,30,0\n");
  const auto table = dir.json("inspect a.csv");
  EXPECT_EQ(table["sum_y"], 50);
  EXPECT_EQ(table["backward_time_steps"], 1);
  EXPECT_EQ(dir.json("inspect a.csv --set time_unit=ms")["first_t_us"], 5000);
  const auto sets = snn::test::fixture("datasets");
  EXPECT_EQ(dir.json(snn::concat("inspect ", sets / "gesture_npy/user03_led/2.npy"))["sum_x"], 60);
#ifdef SNN_WITH_HDF5
  EXPECT_EQ(dir.json(snn::concat("inspect ", sets / "shd/shd_test.h5"))["events"], 4);
#endif
}

TEST(CommandLine, ASimulationsFilesAreNamedAfterItsModelAndMonitors) {
  const Workspace dir;
  dir.write("cells.yaml", R"(network:
  type: Network
  modules:
    cells: {type: LIF, shape: 3, current: 0.5}
    a/b: {type: SpikeMonitor, from: cells}
    a_b: {type: RateMonitor, from: cells}
)");
  dir.json("simulate cells.yaml --steps 5");
  EXPECT_TRUE(exists(dir / "runs/cells/monitor_a%2Fb.csv"));
  dir.json("convert runs/cells/last.pt saved");
  EXPECT_EQ(dir.json("simulate saved/ --steps 5")["out"], "runs/saved");
}

#ifdef SNN_WITH_MPI
TEST(CommandLine, EvalOpensAShardedCheckpoint) {
  const Workspace dir;
  const auto simulated = snn::test::shell(
      snn::concat("cd ", dir.path(), " && ", snn::test::mpirun(2), snn::test::program("snn"),
                  " simulate plastic_cuba --steps 2 --threads 1 --out shards"));
  ASSERT_EQ(simulated.status, 0) << simulated.err;
  dir.expect_refusal("eval shards/last.pt", "does not say what data");  // so it has loaded
}
#endif

TEST(CommandLine, ARunOutlivesItsReader) {
  const Workspace dir;
  const auto outcome = snn::test::shell(
      snn::concat("{ (", dir.command("train tiny.yaml"), ") 2>&1; echo $? >&2; } | true"));
  EXPECT_EQ(outcome.err, "0\n");
  EXPECT_TRUE(exists(dir / "runs/tiny/report.html"));
}

TEST(Examples, TrainLearnsFashionMnist) {
  if (!std::filesystem::exists("/usr/share/datasets/fashion-mnist")) {
    SNN_REQUIRE_DATA("fashion_mnist");
  }
  const auto folder = snn::test::data("fashion_mnist");
  const auto outcome = snn::test::shell(
      snn::concat(snn::test::program("example_train"), " ", exists(folder) ? folder.string() : ""));
  ASSERT_THAT(outcome.out, testing::StartsWith("accuracy ")) << outcome.err;
  EXPECT_GT(std::stod(outcome.out.substr(9)), 0.8);
}

}  // namespace
