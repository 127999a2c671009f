// Training, fine-tuning and prediction through the library, without the command.
#include "snn/io/experiment.h"

#include <torch/types.h>

#include <csignal>

#include "snn/io/checkpoint.h"
#include "snn/io/state_dict.h"
#include "snn/learning/bptt.h"
#include "workspace.h"

namespace snn {
namespace {

using testing::HasSubstr;

class Experiments : public testing::Test {
 protected:
  Config tiny(std::initializer_list<const char*> changes = {}) const {
    Config config(dir_ / "tiny.yaml");
    for (const char* change : changes) config.set(change);
    return config;
  }
  TrainingRunOptions into(const std::string& name) const {
    return TrainingRunOptions().out(dir_ / name);
  }
  static bool equal_weights(const Module& a, const Module& b) {
    const StateDict others = state_dict(b);
    return std::ranges::all_of(
        state_dict(a), [&](const auto& item) { return item.value().equal(others[item.key()]); });
  }

  test::Workspace dir_;
};

TEST_F(Experiments, TrainTestAndPredictAgreeWithTheCommand) {
  Experiment experiment(tiny());
  const Description result = experiment.train(into("run"));
  EXPECT_GT(result["accuracy"], 0.9);
  EXPECT_NEAR(result["loss"], dir_.json("train tiny.yaml")["loss"], 1e-5);
  for (const char* file : {"last.pt", "best.pt", "metrics.jsonl", "report.html"}) {
    EXPECT_TRUE(exists(dir_ / "run" / file)) << file;
  }
  Experiment opened = Experiment::open(dir_ / "run/last.pt");
  EXPECT_EQ(opened.test()["loss"], result["loss"]);
  const Description prediction = opened.predict(dir_ / "bars/low/2.csv").at(0);
  EXPECT_EQ(prediction["class"], "low");
  EXPECT_EQ(prediction["tie"], false);
  EXPECT_ERROR(opened.train(into("more")), Error, "Experiment::finetune");
  EXPECT_ERROR(experiment.train(into("run")), Error, "holds the results of another run");
  EXPECT_ERROR(experiment.train(into("more").sweep_noise({0.1})), OptionError, "sweep_noise");
}

TEST_F(Experiments, TheNetworkEndsAsTheLastCheckpointAndNotTheBest) {
  Experiment experiment(tiny());
  EXPECT_EQ(experiment.train(into("run").stop_after(14))["best"]["epoch"], 1);
  EXPECT_EQ(experiment.trainer().batches(), 14);
  EXPECT_TRUE(equal_weights(*experiment.network(), *load_checkpoint(dir_ / "run/last.pt").network));
}

TEST_F(Experiments, AStoppedRunResumesExactly) {
  Experiment whole(tiny());
  whole.train(into("whole"));

  int polls = 0;
  std::string messages;
  const RunContext context{.on_message = [&](const std::string& line) { messages += line + '\n'; },
                           .should_stop = [&] { return ++polls == 5; }};
  Experiment first(tiny(), context);
  const Description stopped = first.train(into("run"));
  EXPECT_EQ(stopped["batches"], 5);
  EXPECT_FALSE(stopped.contains("accuracy"));
  EXPECT_THAT(messages, HasSubstr("saved after 5 batches"));

  // Once with the same object, whose first run must have left no callback behind.
  EXPECT_EQ(first.train(into("run").resume(true).stop_after(10))["batches"], 15);
  Experiment second(tiny(), context);
  EXPECT_EQ(second.train(into("run").resume(true))["finished"], true);
  EXPECT_THAT(messages, HasSubstr("last.pt after 15 batches"));
  EXPECT_TRUE(equal_weights(*second.network(), *whole.network()));
  EXPECT_ERROR(Experiment(tiny({"optimizer.lr=1"})).train(into("run").resume(true)), Error,
               "different config");
}

TEST_F(Experiments, AStoppedTestGivesNoFigure) {
  EXPECT_ERROR(Experiment(tiny(), {.should_stop = [] { return true; }}).test(), RunError,
               "stopped after 8 of 24");
}

TEST_F(Experiments, ARunTalksOnlyThroughItsCallbacks) {
  std::filesystem::path folder;
  std::map<std::string, int64_t> left;
  Experiment experiment(
      tiny({"train.epochs=1"}),
      {.on_start = [&](const std::filesystem::path& path) { folder = path; },
       .on_progress = [&](const RunProgress& now) { left[now.task] = now.total - now.done; }});
  testing::internal::CaptureStderr();
  experiment.train(into("run"));
  EXPECT_EQ(testing::internal::GetCapturedStderr(), "");
  EXPECT_EQ(folder, dir_ / "run");
  EXPECT_EQ(left, (std::map<std::string, int64_t>{
                      {"checking the data", 0}, {"epoch 1/1", 0}, {"test", 0}}));
  struct sigaction action {};
  sigaction(SIGTERM, nullptr, &action);
  EXPECT_EQ(action.sa_handler, SIG_DFL);
}

TEST_F(Experiments, TrainsANetworkOfTheCallers) {
  const auto network = module_types().create(tiny().tree()["network"]);
  const Description result = Experiment(network, tiny({"network=null"})).train(into("run"));
  EXPECT_GT(result["accuracy"], 0.8);
  EXPECT_TRUE(equal_weights(*network, *Experiment::open(dir_ / "run/last.pt").network()));
  EXPECT_EQ(open_loader(tiny(), Split::test)->samples(), result["samples"]);
  EXPECT_EQ(open_loader(tiny(), Split::train)->next()->input.sizes(), c10::IntArrayRef({5, 8, 32}));
}

TEST_F(Experiments, FinetunesANewHeadOnAFrozenBackbone) {
  Experiment original(tiny());
  original.train(into("old"));
  const Config config =
      tiny({"data.transforms.1={type: Flip, axis: y, p: 1}", "train.epochs=8",
            "finetune={cut: hidden, head: [{type: Linear, in_features: 20, out_features: 3}]}"});
  EXPECT_ERROR(Experiment{config}, Error, "finetune");
  Experiment tuned = Experiment::finetune(config, dir_ / "old/last.pt");
  const Description result = tuned.train(into("new").sweep_noise({0, 3}));
  EXPECT_LT(result["accuracy_before"], 0.5);
  EXPECT_GT(result["accuracy"], 0.7);
  EXPECT_EQ(result["sweep"][0]["accuracy"], result["accuracy"]);
  const std::string kept = "hidden.connection.weight";
  EXPECT_TRUE(state_dict(*tuned.network())[kept].equal(state_dict(*original.network())[kept]));
}

TEST_F(Experiments, ASilentOutputIsNoPrediction) {
  Experiment(tiny({"network.layers.2.neuron={type: LIF, threshold: 1e6}"}))
      .train(into("run").stop_after(1));
  Experiment opened = Experiment::open(dir_ / "run/last.pt");
  {
    const test::Warnings warnings;
    EXPECT_EQ(opened.predict(dir_ / "bars/low/2.csv")[0]["tie"], true);
    EXPECT_THAT(warnings.text(), HasSubstr("layer '2.neuron' is silent"));
    EXPECT_THAT(warnings.text(), HasSubstr("2.csv: no class scores above another"));
  }
  const test::Warnings warnings;
  opened.test();
  EXPECT_THAT(warnings.text(), HasSubstr("layer '2.neuron' is silent"));
  const test::Outcome command = dir_.snn("predict run/last.pt bars/low/2.csv");
  EXPECT_EQ(command.out, "bars/low/2.csv: no prediction (all classes tie)\n");
  EXPECT_THAT(command.err, testing::StartsWith("warning: layer '2.neuron' is silent"));
}

// In training mode, the saved BPTT rule would record every call.
TEST_F(Experiments, AnOpenedModelIsInEvalModeAndALoadedOneStillTrains) {
  Experiment(tiny()).train(into("run").stop_after(1));
  EXPECT_FALSE(Experiment::open(dir_ / "run/last.pt").network()->is_training());

  const Model loaded = load_checkpoint(dir_ / "run/last.pt");
  const Tensor output = loaded.network->run(torch::rand({3, 1, 32}));
  dynamic_cast<BPTT&>(*loaded.rules.at(0)).backward(torch::ones_like(output));
  EXPECT_TRUE(loaded.network->parameters().back().grad().any().item<bool>());
}

}  // namespace
}  // namespace snn
