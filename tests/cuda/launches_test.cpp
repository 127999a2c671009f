// How much work a GPU is given, and when the host waits for it.
#include <c10/util/ScopeExit.h>

#include "on_gpu.h"

namespace snn::test {
namespace {

class Launches : public OnGpu {
 protected:
  // Expects at most so many launches for each of `units`, and no wait.
  static void expect_at_most(double launches, double units, const std::function<void()>& work) {
    const auto done = repeat(work);
    std::string list;
    for (const auto& [name, count] : done.by_name)
      list += concat(count, " ", name.substr(0, 150), "\n");
    std::cout << static_cast<double>(done.launches) / units << " launches\n";
    EXPECT_LE(static_cast<double>(done.launches) / units, launches) << list;
    EXPECT_EQ(done.waits + done.downloads, 0);
  }

  // `snn bench stream`, or `rstdp` if it is to `learn`.
  static void expect_frames(double launches, bool learn) {
    SeqClif3Flif2DgItout backbone(SeqClif3Flif2DgItoutOptions().lif(BidlLifOptions()));
    freeze(*backbone);
    Network net(NetworkOptions().output("backbone"));
    net->add("backbone", backbone);
    std::optional<RSTDP> rule;
    if (learn) {
      AdaptiveFcLif head(AdaptiveFcLifOptions(256, 77).norm_state(false));
      net->tap("head", "backbone.flif1", head);
      rule.emplace(head, RSTDPOptions().neurons_per_class(7));
    }
    net->to(gpu());
    const Tensor frame = torch::ones({1, 2, 40, 40}, gpu());
    expect_at_most(launches, 60, [&] {
      net->reset_state();
      if (rule) rule->set_target(1);
      for (int t = 0; t < 60; ++t) net->forward(frame);
    });
  }

  // A whole step of training: forward, loss, backward and Adam.
  static void expect_training(double launches, double units, Module& net, const Shape& input) {
    net.to(gpu());
    BPTT bptt(net);
    Adam adam(net.parameters(), 1e-3);
    const Tensor x = torch::zeros(input, gpu()), y = torch::zeros(input[1], at::kLong).to(gpu());
    expect_at_most(launches, units, [&] {
      net.reset_state();
      adam.zero_grad();
      bptt.backward(cross_entropy(net.run(x), y).gradient);
      adam.step();
    });
  }
};
SNN_ON_BOTH_GPUS(Launches);

TEST_P(Launches, AFrameOfStreaming) { expect_frames(25, false); }
TEST_P(Launches, AFrameOfRstdp) { expect_frames(35, true); }

TEST_P(Launches, AStepOfARecurrentLayerUnderBptt) {
  const auto net = build(R"({"type": "Network", "output": "out", "modules": {
      "in": {"type": "Linear", "in_features": 700, "out_features": 256},
      "hidden": {"type": "LIF", "shape": 256, "from": "in"},
      "loop": {"type": "Linear", "from": "hidden", "to": "hidden"},
      "out": {"type": "LI", "shape": 20},
      "read": {"type": "Linear", "from": "hidden", "to": "out"}}})");
  expect_training(10, 100, *net, {100, 64, 700});
}

TEST_P(Launches, ABatchOfTheGestureBackbone) {
  const Config config(source("apps/configs/dvs_gesture_backbone.yaml"));
  expect_training(4000, 1, *module_types().create(config.tree()["network"]), {60, 16, 2, 40, 40});
}

TEST_P(Launches, SpikesAreCountedOnlyWhenAsked) {
  Layer net(Linear(3, 4), LIF(4));
  net->to(gpu());
  const Tensor input = torch::ones({5, 2, 3}, gpu());
  const auto run = [&] { net->run(input); };
  const int64_t plain = repeat(run).launches;
  const Warnings warnings;
  EXPECT_EQ(net->neuron()->activity().neuron_steps, 0);
  EXPECT_THAT(warnings.text(), testing::HasSubstr("call clear_activity()"));
  net->clear_activity();
  EXPECT_GT(repeat(run).launches, plain);
  EXPECT_EQ(net->neuron()->activity().neuron_steps, 2 * 5 * 2 * 4);
}

TEST_P(Launches, AnEvaluationCountsSpikesAndThenStops) {
  Layer net(Linear(9, 4), LIF(4));
  net->to(gpu());
  const Tensor input = torch::ones({5, 2, 9}, gpu());
  const auto run = [&] { net->run(input); };
  const int64_t plain = repeat(run).launches;
  EXPECT_EQ(Trainer(net.ptr(), {}).evaluate(*small_loader()).firing.size(), 1U);
  EXPECT_EQ(repeat(run).launches, plain);
}

TEST_P(Launches, AMonitorsStepsComeToTheHostTogether) {
  SpikeMonitor monitor;
  Sequential net(LIF(3), monitor);
  net->to(gpu());
  for (int t = 0; t < 5; ++t) net(torch::ones({2, 3}, gpu()));
  counts();
  monitor->spikes();
  EXPECT_EQ(counts().downloads, 1);
}

TEST_P(Launches, ZerothOrderDirectionsAreMadeOnTheGpu) {
  for (const char* distribution : {"sign", "gaussian"}) {
    Linear net(1000, 1000);
    net->to(gpu());
    ZOSGD rule(net, ZOSGDOptions().distribution(distribution));
    SGD sgd(net->parameters(), 0.1);
    const auto done = repeat([&] { rule.step([] { return 1.0; }, sgd); });
    EXPECT_EQ(done.uploads + done.waits, 0);
    EXPECT_EQ(done.launches, 2 * 4);  // for weight and bias: ahead, behind, back, and the step
  }
}

TEST_P(Launches, TheTrainerQueuesTheBackwardPassBeforeItReadsTheLoss) {
  struct Watching : BPTT {
    using BPTT::BPTT;
    void learn(Lesson& lesson) override {
      counts();
      BPTT::learn(lesson);
      EXPECT_EQ(counts().waits, 0);
    }
  };
  Layer net(Linear(9, 4), LIF(4));
  net->to(gpu());
  Trainer trainer(net.ptr(), {{std::make_shared<Watching>(*net)},
                              loss_types().create({{"type", "CrossEntropy"}}),
                              std::make_shared<SGD>(net->parameters(), 0.1)});
  EXPECT_TRUE(trainer.fit(*small_loader()));
}

TEST_P(Launches, AProfileWaitsForEachModule) {
  Layer net(Linear(3, 4), LIF(4));
  net->to(gpu());
  const Tensor input = torch::ones({5, 2, 3}, gpu());
  counts();
  set_profiling(true);
  const auto stop = c10::make_scope_exit([] { set_profiling(false); });
  net->run(input);
  EXPECT_EQ(null_cuda::take_counts().waits, 4);  // before and after each of the two
}

TEST_P(Launches, LabelsAreCheckedBeforeTheyReachTheGpu) {
  for (const std::string rule : {"BPTT", "RSTDP"}) {
    Layer net(Linear(9, 3), LIF(3));
    net->to(gpu());
    Recipe recipe{{example_rule(rule, *net)}};
    if (rule == "BPTT") recipe.loss = loss_types().create({{"type", "CrossEntropy"}});
    if (rule == "BPTT") recipe.optimizer = std::make_shared<SGD>(net->parameters(), 0.1);
    counts();
    EXPECT_ERROR(Trainer(net.ptr(), recipe).fit(*small_loader()), ShapeError,
                 rule == "BPTT" ? "the data has the label 3" : "up to at least class 3");
    const auto uses_labels = testing::ContainsRegex("scatter|assert|ClassError");
    EXPECT_THAT(counts().by_name, testing::Not(testing::Contains(testing::Key(uses_labels))));
  }
}

}  // namespace
}  // namespace snn::test
