#include <torch/types.h>

#include "mpirun.h"
#include "snn/io/value.h"
#include "workspace.h"

namespace {

#ifdef SNN_WITH_MPI

nlohmann::json train_on(int ranks, const snn::test::Workspace& dir, const std::string& arguments) {
  const auto outcome = snn::test::shell(
      snn::concat("cd ", dir.path(), " && ", snn::test::mpirun(ranks), snn::test::program("snn"),
                  " train tiny.yaml --threads 1 --json ", arguments));
  if (outcome.status != 0) throw std::runtime_error(outcome.err);
  return nlohmann::json::parse(outcome.out);
}

// The largest difference between the weights of two runs.
double weights_apart(const snn::test::Workspace& dir, const std::string& a, const std::string& b) {
  const auto others = snn::read_value(dir / b / "last.pt").at("state_dict");
  double largest = 0;
  for (const auto& [key, weight] :
       snn::read_value(dir / a / "last.pt").at("state_dict").tensors()) {
    largest =
        std::max(largest, (weight.tensor() - others.at(key).tensor()).abs().max().item<double>());
  }
  return largest;
}

TEST(DataParallel, TheFirstStepsMatchOneProcessForEveryKindOfRule) {
  const snn::test::Workspace dir;
  const std::string sgd = " --set 'optimizer={type: SGD, lr: 0.1}'";
  for (const std::string& recipe :
       {sgd, sgd + " --set 'rules.0={type: ZOSGD, epsilon: 0.01}'",
        sgd + " --set 'rules.0={type: EProp, feedback: random}'",
        sgd + " --set 'extra_losses=[{type: RatePenalty, output: hidden, weight: 30}]'",
        // One step a sample: within it, each rank sees only its own changes.
        std::string(
            " --set 'rules.0={type: Hebb, connection: hidden, lr: 0.1}'"
            " --set data.transforms.0.steps=1 --set network.layers.1.neuron.threshold=0")}) {
    const std::string common = recipe + " --overwrite --out ";
    dir.json("train tiny.yaml --stop-after 0" + common + "start");
    dir.json("train tiny.yaml --stop-after 3" + common + "one");
    train_on(3, dir, "--stop-after 3" + common + "three");
    EXPECT_GT(weights_apart(dir, "one", "start"), 1e-3) << recipe;
    EXPECT_LT(weights_apart(dir, "one", "three"), 1e-5) << recipe;
  }
}

TEST(DataParallel, PaddedStepsWeighAsInOneProcess) {
  const snn::test::Workspace dir;
  dir.json(snn::concat("init ", snn::test::fixture("datasets/arrays"),
                       " --config tiny.yaml --overwrite"));
  const std::string common = " --set 'optimizer={type: SGD, lr: 0.1}' --out ";
  dir.json("train tiny.yaml --stop-after 0" + common + "start");
  const auto one = dir.json("train tiny.yaml --stop-after 2" + common + "one");
  const auto three = train_on(3, dir, "--stop-after 2" + common + "three");
  EXPECT_GT(weights_apart(dir, "one", "start"), 1e-3);
  EXPECT_LT(weights_apart(dir, "one", "three"), 1e-5);
  EXPECT_EQ(three["steps"], one["steps"]);
  EXPECT_NEAR(three["mse"], one["mse"], 1e-5);
}

// The last batch has 2 samples, which leaves one of three ranks without any.
TEST(DataParallel, ResumesOnAnotherRankCountAndEndsAsOneProcessDoes) {
  const snn::test::Workspace dir;
  const std::string config = " --set data.train_samples=82 ";
  const auto one = dir.json("train tiny.yaml --out one" + config);
  train_on(2, dir, config + "--out many --stop-after 5");
  const auto many = train_on(3, dir, config + "--out many --resume");
  EXPECT_EQ(many["batches"], one["batches"]);
  EXPECT_EQ(many["accuracy"], one["accuracy"]);
  EXPECT_NEAR(many["loss"], one["loss"], 0.01);
  EXPECT_ERROR(train_on(2, dir, "--out many"), std::runtime_error, "holds the results");
}

// An error names a rank only if the others do not have it.
TEST(DataParallel, EachRankReadsOnlyItsOwnSamples) {
  const snn::test::Workspace dir;
  for (const char* file : {"bars/low/2.csv", "bars/low/5.csv", "bars/low/8.csv"}) {
    const std::string sound = snn::test::contents(dir / file);
    dir.write(file, sound + "x,y\n");
    EXPECT_THAT([&] { train_on(2, dir, "--out run --overwrite --set data.validation=0"); },
                testing::ThrowsMessage<std::runtime_error>(
                    testing::ContainsRegex(std::string("rank [01]: .*") + file)));
    dir.write(file, sound);
  }
}

// With batches of 8 and 3, or of 2 only, some of three ranks have too few samples for a norm.
TEST(DataParallel, NormsSurviveShortBatchesAndCanShareTheirStatistics) {
  const snn::test::Workspace dir;
  const auto config = [](const std::string& norm, const std::string& rest) {
    return " --set 'network.layers.1.between=[{type: BatchNorm, num_features: 20" + norm +
           "}]' --set 'optimizer={type: SGD, lr: 0.1}' --set data.train_samples=19 "
           "--set train.epochs=1 --overwrite " +
           rest;
  };
  const std::string sync = "--set train.sync_norms=true ";
  for (const std::string& recipe :
       {config("", sync), config(", over_time: true", sync),
        config("", sync + "--set 'network.layers.1.neuron.norm={num_features: 20}' "),
        config("", "--set data.batch_size=2 ")}) {
    const auto one = dir.json("train tiny.yaml --out one" + recipe);
    const auto three = train_on(3, dir, "--out three" + recipe);
    EXPECT_LT(weights_apart(dir, "one", "three"), 1e-4) << recipe;
    EXPECT_NEAR(three["loss"], one["loss"], 1e-4) << recipe;
  }
  dir.json("train tiny.yaml --out one" + config("", ""));
  EXPECT_EQ(train_on(2, dir, "--out apart" + config("", ""))["batches"], 3);
  EXPECT_GT(weights_apart(dir, "one", "apart"), 1e-3);
}

#else

TEST(DataParallel, NeedsMpi) { GTEST_SKIP() << "built without MPI"; }

#endif

}  // namespace
