#include <torch/types.h>

#include "snn/io/value.h"
#include "workspace.h"

namespace {

// The bars upside down, which the trained model gets wrong.
const std::string kFlippedBars = R"(data:
  path: bars
  format: {type: EventFolder, sensor: [4, 4]}
  transforms: [{type: Frames, steps: 5}, {type: Flip, axis: y, p: 1}, {type: Flatten}]
  batch_size: 1
)";

torch::Tensor saved_weight(const std::filesystem::path& file, const std::string& key) {
  return snn::read_value(file).at("state_dict").at(key).tensor();
}

TEST(Finetune, AnyRuleTeachesANewHeadWhileTheRestStaysFrozen) {
  const snn::test::Workspace dir;
  dir.json("train tiny.yaml --out old");
  const std::string spiking_head = R"(
finetune: {cut: hidden, head: [{type: AdaptiveFcLif, in_features: 20, out_features: 12}]}
train: {epochs: 6, readout: groups}
rules:
  - {neurons_per_class: 4, homeostasis: {increment: 0.01, target_rate: 150}, )";
  for (const std::string& recipe : {std::string(R"(
finetune:
  cut: hidden
  head:
    - {type: MeanDecoder}
    - {type: Linear, in_features: 20, out_features: 16}
    - {type: ReLU}
    - {type: Linear, in_features: 16, out_features: 3}
rules: [{type: BPTT}]
loss: {type: CrossEntropy, over_time: last}
optimizer: {type: SGD, lr: 0.1}
train: {epochs: 6})"),
                                    spiking_head + "type: RSTDP, a_plus: 0.01}"}) {
    dir.write("tune.yaml", kFlippedBars + recipe);
    const auto tuned =
        dir.json("finetune tune.yaml --from old/last.pt --out new --overwrite --sweep-noise 0,3");
    EXPECT_LT(tuned["accuracy_before"], 0.5) << recipe;
    EXPECT_GT(tuned["accuracy"], 0.8) << recipe;
    EXPECT_EQ(tuned["sweep"][0]["accuracy"], tuned["accuracy"]);
    EXPECT_LT(tuned["sweep"][1]["accuracy"], tuned["accuracy"]);
    EXPECT_EQ(dir.json("eval new/last.pt")["accuracy"], tuned["accuracy"]);
    const std::string kept = "hidden.connection.weight";
    EXPECT_TRUE(
        saved_weight(dir / "new/last.pt", kept).equal(saved_weight(dir / "old/last.pt", kept)));
  }
  dir.expect_refusal("finetune tune.yaml --from old/last.pt --set finetune.cut=hiden",
                     "did you mean 'hidden'?");
  dir.expect_refusal("finetune tune.yaml --from old/last.pt --set finetune.head.0.in_features=7",
                     "[7]");
  dir.expect_refusal("train tune.yaml", "snn finetune");
}

// Over all classes a busy pixel counts (2/3 * 1/3 + 1/3 * 1/4) * 8/4 = 0.61 events a frame; within
// one recording it is 1.5.
TEST(Finetune, NormsAdaptToAllTheSamplesAndNotTheLastFew) {
  const snn::test::Workspace dir;
  dir.json(
      "train tiny.yaml --out old --set train.epochs=1 --set "
      "'network.layers.0={type: BatchNorm, name: norm, num_features: 32, momentum: 0.5}'");
  dir.write("tune.yaml", kFlippedBars + R"(
finetune: {cut: hidden, adapt_norms: 150, head: [{type: AdaptiveFcLif, in_features: 20, out_features: 3}]}
rules: [{type: RSTDP}]
train: {epochs: 1, readout: groups})");
  dir.json("finetune tune.yaml --from old/last.pt --out new");
  EXPECT_NEAR(saved_weight(dir / "new/last.pt", "norm.running_mean").max().item<double>(), 0.61,
              0.25);
}

// The configs run on data in every layout. A narrow network keeps it quick.
TEST(Finetune, GestureConfigsRunAndResume) {
  const snn::test::Workspace dir;
  for (const auto& [name, layout] : {std::pair("dvs", "gesture_aedat"), {"rgb", "rgb_gesture"}}) {
    const auto on_data =
        snn::concat(" --set data.validation=0 --set train.epochs=2 --set data.path=",
                    snn::test::fixture("datasets") / layout);
    const auto backbone = dir.json(snn::concat("train ", name, "_gesture_backbone", on_data,
                                               " --set network.channels=[2,2,2]"));
    for (const char* recipe : {"_gesture_head", "_gesture_rstdp"}) {
      const auto tune =
          snn::concat("finetune ", name, recipe, on_data, " --resume --from ", backbone["out"],
                      "/last.pt --set finetune.adapt_norms=2 --out ", name, recipe);
      dir.json(tune + "_whole");
      EXPECT_EQ(dir.json(tune + " --stop-after 1")["finished"], false);
      dir.json(tune);
      const std::string folder = snn::concat(name, recipe);
      const auto resumed = snn::read_value(dir / folder / "last.pt").at("state_dict");
      for (const auto& [key, weight] :
           snn::read_value(dir / (folder + "_whole") / "last.pt").at("state_dict").tensors()) {
        EXPECT_TRUE(weight.tensor().equal(resumed.at(key).tensor())) << folder << " " << key;
      }
    }
  }
}

TEST(Examples, CameraLearnsWhileItStreams) {
  SNN_REQUIRE_DATA("event_formats");
  const snn::test::TempDir dir;
  const auto outcome = snn::test::shell(snn::concat(
      snn::test::program("example_camera"), " ",
      snn::test::data("event_formats/repacked_user18_led.aedat"), " ", dir / "robot.pt"));
  EXPECT_THAT(outcome.out, testing::EndsWith("13 s: class 3\n")) << outcome.err;
  EXPECT_TRUE(exists(dir / "robot.pt"));
}

}  // namespace
