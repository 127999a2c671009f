#include "exported.h"
#include "snn/io/experiment.h"
#include "snn/io/serving.h"
#include "workspace.h"

namespace {

using namespace snn;
using testing::HasSubstr;

TEST(ExportCommand, ReportsWhatRoundingCostsAndWhatTheDeviceNeeds) {
  const test::Workspace dir;
  const auto trained = dir.json("train tiny.yaml --out run");
  const auto plain = dir.json("export run/last.pt --out c");
  EXPECT_EQ(plain["before"]["accuracy"], trained["accuracy"]);
  EXPECT_EQ(plain["after"]["accuracy"], trained["accuracy"]);
  EXPECT_LT(dir.json("export run/last.pt --out c --weights int8")["flash_bytes"],
            plain["flash_bytes"].get<int>() / 2);
  EXPECT_THAT(test::contents(dir / "c/model.h"), HasSubstr("0: <b>top"));

  // One huge weight in each row leaves the others nothing of their 8 bits.
  const Model model = load_checkpoint(dir / "run/last.pt");
  model.network->named_parameters()["hidden.connection.weight"].select(1, 0).fill_(
      1e4);  // of an OFF event
  model.checkpoint().save(dir / "lopsided.pt");
  const auto lopsided = dir.json(
      "export lopsided.pt --config tiny.yaml --out c --weights int8 --set "
      "data.transforms.1.level=0");
  EXPECT_GT(lopsided["before"]["accuracy"], 0.9);
  EXPECT_LT(lopsided["after"]["accuracy"], 0.5);

  dir.expect_refusal("export run/last.pt", "give --out DIR");
  dir.expect_refusal("export run/last.pt --out run", "name another folder");
  dir.expect_refusal("export run/last.pt --out c --weights int4", "int8");
  dir.expect_refusal("export lopsided.pt --out c", "--shape is required");
  EXPECT_FALSE(dir.json("export lopsided.pt --out c --shape 32").contains("after"));
}

TEST(ExportCommand, TheHeaderHasWhatItTakesToGetTheCommandsPrediction) {
  const test::Workspace dir;
  std::string table = "a,y\n";
  for (int n = 0; n < 200; ++n) table += concat(n % 50 + 0.5, ",", 1000.5 + 30 * (n % 50), "\n");
  dir.write("prices.csv", table);
  dir.write("one.csv", "a\n12.5\n");
  dir.write(
      "prices.yaml",
      R"(data: {path: prices.csv, format: {type: Table, target: y}, steps: 1, transforms: [{type: Standardize}]}
network: {type: Linear, in_features: 1, out_features: 1}
rules: [{type: BPTT}]
loss: {type: MSE, standardize: true}
optimizer: {type: SGD, lr: 0.1})");
  dir.json("train prices.yaml --out run");
  const test::Exported device;
  dir.json(concat("export run/last.pt --out ", device.source()));
  device.build(R"(
    #include <stdio.h>
    #include "model.h"
    int main(void) {
      const float x_mean[] = MODEL_STANDARDIZE0_MEAN, x_std[] = MODEL_STANDARDIZE0_STD;
      const float y_mean[] = MODEL_TARGET_MEAN, y_std[] = MODEL_TARGET_STD;
      float x = (12.5f - x_mean[0]) / x_std[0], y;
      model_state state;
      model_init(&state);
      model_step(&state, &x, &y);
      return printf("%f", y * y_std[0] + y_mean[0]) < 0;
    }
  )");
  EXPECT_NEAR(std::stod(test::shell(device / "model").out),
              dir.json("predict run/last.pt one.csv")["predictions"][0]["values"][0].get<double>(),
              0.01);

  dir.json("train tiny.yaml --out assigned --set train.readout=assigned");
  dir.json("export assigned/last.pt --out c");
  EXPECT_THAT(test::contents(dir / "c/model.h"),
              testing::ContainsRegex("define MODEL_CLASS_OF_OUTPUT[^0-9]*0, 1, 2,"));
}

TEST(ExportCommand, AHeadLearnsAtTheRateThatItsGroupBeganWith) {
  const test::Workspace dir;
  const std::string train =
      "train tiny.yaml --out run --overwrite --set 'network={type: Linear, in_features: 32, "
      "out_features: 3}' "
      "--set optimizer.type=SGD --set 'schedule={type: CosineAnnealingLR, t_max: 3}' "
      "--set 'parameter_groups=[{parameters: [weight], lr: 0.5}]'";
  dir.json(train);
  dir.json("export run/last.pt --out c --learn");
  EXPECT_THAT(test::contents(dir / "c/model.c"), HasSubstr("w[j] -= 0.0625f"));
  dir.json(train + " --set train.clip_norm=1");
  dir.expect_refusal("export run/last.pt --out c --learn", "cannot clip");
}

TEST(ExportCommand, ADeviceLearnsANewClassThatTheCommandThenKnows) {
  const test::Workspace dir;
  dir.json("train tiny.yaml --out two --set 'data.keep_classes=[middle, low]'");
  dir.write("head.yaml", R"(data:
  path: bars
  format: {type: EventFolder, sensor: [4, 4]}
  keep_classes: [middle, low]
  transforms: [{type: Frames, steps: 5}, {type: Flatten}]
finetune: {cut: hidden, head: [{type: Linear, in_features: 20, out_features: 2}]}
rules: [{type: Prototypes, ridge: 1}])");
  dir.json("finetune head.yaml --from two/last.pt --out head");
  const test::Exported device;
  dir.json(concat("export head/last.pt --learn --spare-classes 1 --weights int8 --out ",
                  device.source()));
  device.build();
  Config config(dir / "head.yaml");
  config.set("data.keep_classes=[<b>top]");
  const Tensor examples = open_loader(config, Split::train)->next()->input.slice(1, 0, 5);
  device.run(examples, torch::full({5}, 2));
  dir.json(concat("import head/last.pt ", device / "learned", " taught.pt"));
  EXPECT_EQ(dir.json("predict taught.pt 'bars/<b>top/3.csv'")["predictions"][0]["class"], "2");
  EXPECT_EQ(dir.json("predict taught.pt bars/low/2.csv")["predictions"][0]["class"], "low");
  dir.expect_refusal(concat("import head/last.pt ", device / "learned", " taught.pt"),
                     "exists already");
}

// Both start from the same untrained head, and see the same examples in the same order.
TEST(ExportCommand, TheShippedHeadLearnsOnTheDeviceAsWellAsInTheLibrary) {
  for (const char* set : {"mnist", "nmnist"}) SNN_REQUIRE_DATA(set);
  constexpr int kEpochs = 5;
  const test::TempDir runs;
  RunContext context;
  context.data = test::data("");
  Experiment(Config(test::source("apps/configs/nmnist_backbone.yaml")), context)
      .train(TrainingRunOptions().out(runs / "backbone"));
  Config config(test::source("apps/configs/finetune_head.yaml"));
  const auto accuracy_after = [&](int epochs) -> double {
    config.set(concat("train.epochs=", epochs));
    return Experiment::finetune(config, runs / "backbone/last.pt", context)
        .train(TrainingRunOptions().out(runs / concat(epochs)))["accuracy"];
  };
  const double untrained = accuracy_after(0), library = accuracy_after(kEpochs);
  EXPECT_GT(library, untrained + 0.5);

  const test::Exported device;
  Experiment::open(runs / "0/last.pt", context)
      .export_c(device.source(), ExportOptions().learn(true));
  device.build();
  config.set("data.batch_size=250");
  const auto loader = open_loader(config, Split::train, context.data);
  for (int epoch = 0; epoch < kEpochs; ++epoch) {
    while (const auto batch = loader->next()) device.run(batch->input, batch->labels);
  }
  import_learned(runs / "0/last.pt", device / "learned", device / "taught.pt");
  EXPECT_GE(Experiment::open(device / "taught.pt", context).test()["accuracy"], library - 0.02);
}

// Rounding may flip a spike among millions, and then a sample goes its own way.
TEST(ExportCommand, EveryShippedConfigGivesTheLibrarysOutputs) {
  const std::map<std::string, std::string> starts = {
      {"finetune_head", "nmnist_backbone"},         {"finetune_rstdp", "nmnist_backbone"},
      {"finetune_zo", "nmnist_backbone"},           {"finetune_new_classes", "nmnist_eight"},
      {"dvs_gesture_head", "dvs_gesture_backbone"}, {"dvs_gesture_rstdp", "dvs_gesture_backbone"},
      {"rgb_gesture_head", "rgb_gesture_backbone"}, {"rgb_gesture_rstdp", "rgb_gesture_backbone"}};
  std::vector<std::string> names;
  for (const auto& entry : std::filesystem::directory_iterator(test::source("apps/configs"))) {
    if (entry.is_regular_file() && Config(entry.path()).tree().contains("data"))
      names.push_back(entry.path().stem());
  }
  std::ranges::sort(
      names, {}, [&](const std::string& name) { return std::pair(starts.contains(name), name); });
  for (const char* set : {"mnist", "nmnist", "fsdd", "cifar10", "ecg_qtdb", "dvs_gesture"})
    SNN_REQUIRE_DATA(set);

  const test::Warnings silenced;
  const test::TempDir runs;
  for (const std::string& name : names) {
    SCOPED_TRACE(name);
    RunContext context;
    context.data = test::data("");
    Config config(test::source("apps/configs/" + name + ".yaml"));
    for (const char* setting : {"train.epochs=1", "data.train_samples=24", "data.test_samples=4",
                                "data.validation=0", "data.eval_batch_size=4"})
      config.set(setting);
    if (name.starts_with("nmnist")) {  // these are silent until they have learned a little
      for (const char* setting : {"train.epochs=3", "data.train_samples=500"}) config.set(setting);
    }
    if (name.starts_with("rgb")) {  // whose frames are those of DVS-Gesture in shape
      config.set(concat(
          "data=",
          Config(test::source("apps/configs/dvs_gesture_backbone.yaml")).tree()["data"].dump()));
      config.set("data.validation=0");
    }
    if (config.tree().contains("finetune") && config.tree()["finetune"].contains("adapt_norms"))
      config.set("finetune.adapt_norms=24");
    (starts.contains(name)
         ? Experiment::finetune(config, runs / starts.at(name) / "last.pt", context)
         : Experiment(config, context))
        .train(TrainingRunOptions().out(runs / name));
    const test::Exported exported;
    const auto file = runs / name / "last.pt";
    Experiment::open(file, context).export_c(exported.source(), {});
    exported.build();
    const Tensor input = open_loader(config, Split::test, context.data)->next()->input;
    const Model model = load_checkpoint(file);
    model.network->eval();
    const Tensor expected = test::run_singly(*model.network, input);
    const int64_t alike = test::samples_alike(exported.run(input), expected);
    EXPECT_GT(expected.abs().max().item<double>(), 1e-3);
    EXPECT_GE(alike, input.size(1) - 1);
  }
}

}  // namespace
