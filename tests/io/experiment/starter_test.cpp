// From data to a config, and from that config to a model that predicts.
#include "snn/io/starter.h"

#include "io/data/own_data.h"
#include "snn/io/checkpoint.h"
#include "snn/io/experiment.h"
#include "workspace.h"

namespace snn::test {
namespace {

using testing::HasSubstr;

struct Starters : testing::Test {
  Description init(const std::filesystem::path& data, const std::string& given = "{}") const {
    return write_starter_config(dir.path() / data, dir / "my.yaml", Description::parse(given),
                                true);
  }
  Description train(std::initializer_list<const char*> changes = {}) const {
    Config config(dir / "my.yaml");
    for (const char* change : changes) config.set(change);
    return Experiment(config).train(TrainingRunOptions().out(dir / "run").overwrite(true));
  }
  Description predict(const std::filesystem::path& file) const {
    return Experiment::open(dir / "run/last.pt").predict(dir.path() / file);
  }
  std::string report() const { return contents(dir / "run/report.html"); }

  // The price is 1000 times the area, and 50,000 more in the city.
  void write_houses() const {
    std::string text = "Id;Owner;\"Area: m², #1\";Place;Price\n";
    for (int i = 0; i < 300; ++i) {
      const int area = 30 + i * 37 % 150;
      text += concat(i, ";no. ", i, ";", area, ",5;", i % 3 ? "city" : "<village>", ";",
                     1000 * area + (i % 3 ? 50'500 : 500), "\n");
    }
    dir.write("houses.csv", text);
  }

  Workspace dir;
};

TEST_F(Starters, ATableIsPredictedInItsOwnUnitsWithoutTheTrainingData) {
  write_houses();
  const Description format = init("houses.csv")["format"];
  EXPECT_EQ(format["target"], "Price");
  EXPECT_EQ(format["ignore"], Description({"Id", "Owner"}));
  const Description result = train();
  EXPECT_GT(result["r2"], 0.98);
  EXPECT_GT(result["mse"], 100);
  EXPECT_FALSE(result.contains("accuracy"));
  EXPECT_THAT(report(), HasSubstr("Predictions of Price against their targets"));

  std::filesystem::remove(dir / "houses.csv");
  const Description two =
      predict(dir.write("new.csv", "Place,\"Area: m², #1\"\ncity,100\n<village>,60\n"));
  EXPECT_NEAR(two[0]["values"][0], 150'000, 8000);
  EXPECT_NEAR(two[1]["values"][0], 60'000, 8000);
  EXPECT_THAT(two[1]["origin"], HasSubstr("new.csv, line 3"));
  EXPECT_ERROR(predict(dir.write("new.csv", "Place\ncity\n")), FileError, "no column 'Area");
}

TEST_F(Starters, StatisticsComeFromTheTrainingSplitAlone) {
  const Tensor x = torch::randn({40, 3}) + 5, y = torch::arange(40) % 2;
  write_arrays(dir / "set.npz", {{"x_train", x},
                                 {"y_train", y},
                                 {"x_val", x + 100},
                                 {"y_val", y},
                                 {"x_test", x + 1000},
                                 {"y_test", y}});
  init("set.npz");
  train({"train.epochs=1"});
  std::vector<Tensor> inputs;
  const auto tests = open_loader(Config(dir / "my.yaml"), Split::test);
  for (const Batch& batch : *tests) inputs.push_back(batch.input[0]);
  EXPECT_TRUE(close(torch::cat(inputs), (x + 1000 - x.mean(0)) / x.std(0, false), 0.01));

  // Other training data changes nothing for a saved model.
  const auto loss = [&] { return Experiment::open(dir / "run/last.pt").test()["loss"]; };
  const Description before = loss();
  write_arrays(dir / "set.npz",
               {{"x_train", 9 * x}, {"y_train", y}, {"x_test", x + 1000}, {"y_test", y}});
  EXPECT_EQ(loss(), before);
}

TEST_F(Starters, StepsOfAnyNumberAreLabelled) {
  const Tensor x = torch::randn({100, 24, 1}), lengths = 12 + torch::arange(100) % 13;
  write_arrays(dir / "set.npz", {{"x", x}, {"y", x.squeeze(2) > 0}, {"lengths", lengths}});
  init("set.npz");
  const Description result = train({"train.epochs=30"});
  EXPECT_GT(result["accuracy"], 0.8);
  EXPECT_EQ(result["class_accuracy"].size(), 2);
  EXPECT_THAT(report(), HasSubstr("The worst test sample"));
  const Description all = predict("set.npz");
  EXPECT_EQ(all[5]["labels"].size(), 17);
  write_arrays(dir / "one.npz", {{"x", x[5].slice(0, 0, 17)}});
  EXPECT_EQ(predict("one.npz")[0]["labels"], all[5]["labels"]);
}

TEST_F(Starters, FilesOfUnequalLengthAreSequences) {
  std::filesystem::create_directory(dir / "each");
  for (int i = 0; i < 10; ++i) {
    write_arrays(dir / concat("each/", i, ".npz"),
                 {{"x", torch::randn({20 + i, 2})}, {"y", torch::arange(20 + i) % 2}});
  }
  EXPECT_EQ(init("each")["train_samples"], 8);
  EXPECT_EQ(init("each", R"({"layout": "c"})")["train_samples"], 196);
}

TEST_F(Starters, ASeriesIsContinued) {
  std::string text;
  for (int t = 0; t < 500; ++t) text += concat(20 + std::sin(0.3 * t), "\n");
  EXPECT_EQ(init(dir.write("wave.txt", text))["format"]["type"], "Series");
  EXPECT_GT(train()["r2"], 0.95);
  EXPECT_NEAR(predict("wave.txt").back()["values"][0], 20 + std::sin(0.3 * 500), 0.2);
}

TEST_F(Starters, ImagesOfAnySizeAreLabelledByTheirNames) {
  EXPECT_EQ(init(fixture("datasets/images"))["format"]["pattern"], "{label}_#");
  EXPECT_EQ(train()["class_accuracy"], Description({{"a", 1}, {"b", 1}}));
  EXPECT_EQ(predict(fixture("datasets/images/b_1.png"))[0]["class"], "b");
  EXPECT_THAT(report(), HasSubstr("Some test inputs"));
  EXPECT_ERROR(predict(dir.write("bad.png", "text")), FileError, "bad.png");
}

#ifdef SNN_WITH_AUDIO
TEST_F(Starters, SoundsAtAnyRateAreLearned) {
  EXPECT_EQ(init(fixture("datasets/sounds"))["format"]["type"], "AudioFolder");
  train();
  for (const std::string name : {"0/2.wav", "1/5.wav"})
    EXPECT_EQ(predict(fixture("datasets/sounds/" + name))[0]["class"], name.substr(0, 1));
}
#endif

TEST_F(Starters, RecordingsAreLearnedAndTheReportQuotesTheirClasses) {
  EXPECT_EQ(init("bars")["format"]["type"], "EventFiles");
  EXPECT_GT(train({"train.epochs=10"})["accuracy"], 0.9);
  EXPECT_EQ(predict("bars/low/2.csv")[0]["class"], "low");
  EXPECT_THAT(report(), HasSubstr("&#60;b&#62;top"));
  EXPECT_THAT(report(), testing::Not(HasSubstr("<b>top")));
}

TEST_F(Starters, ARunResumesExactlyAndStopsEarly) {
  init(fixture("datasets/array_folder"));
  const std::string command =
      "train my.yaml --set train.warmup=3 --set train.patience=2 --set data.batch_size=4 --set "
      "data.validation=0.3 --set loss.class_weights=balanced --out ";
  const auto whole = dir.json(command + "whole");
  EXPECT_LT(whole["epochs"], 30);
  EXPECT_EQ(whole["finished"], true);
  dir.json(command + "parts --stop-after 2");
  EXPECT_EQ(dir.json(command + "parts --resume")["loss"], whole["loss"]);
}

TEST_F(Starters, AGroupOfParametersHasItsOwnRate) {
  write_houses();
  init("houses.csv");
  train({"train.epochs=1", "parameter_groups.0.lr=0"});
  const Value weights = read_value(dir / "run/last.pt").at("state_dict");
  EXPECT_FALSE(weights.at("direct.weight").tensor().any().item<bool>());
  EXPECT_ERROR(train({"parameter_groups.0.parameters=dircet"}), Error, "dircet");
}

TEST_F(Starters, TheCommandAsksOnlyWhereItCannotTell) {
  std::string text = "kind,length,width,height,mass\n";
  for (int i = 0; i < 40; ++i)
    text +=
        concat("k", i % 2, ",", i * 7 % 11, ".5,", i * 5 % 7, ".5,", i % 3, ".5,", i % 5, ".5\n");
  dir.write("parts.csv", text);
  dir.expect_refusal("init parts.csv", "Give --target 'kind' or --target 'mass'");
  EXPECT_EQ(dir.json("init parts.csv --target kind")["classes"], nlohmann::json({"k0", "k1"}));
  const std::string written = contents(dir / "snn.yaml");
  dir.expect_refusal("init parts.csv --target mass", "--overwrite");
  dir.expect_refusal("init parts.csv --target mas --overwrite", "there is no column 'mas'");
  dir.expect_refusal("init nowhere --overwrite", "no such file or folder");
  EXPECT_EQ(contents(dir / "snn.yaml"), written);
  EXPECT_THAT(dir.snn("init bars --config bars.yaml").out, HasSubstr("one of 3 classes"));
}

TEST_F(Starters, BadDataIsNamedBeforeTrainingStarts) {
  Tensor x = torch::randn({600, 3});
  const Tensor y = torch::arange(600) % 2;
  write_arrays(dir / "set.npz", {{"x_train", x}, {"y_train", y}, {"x_test", x}, {"y_test", y}});
  init("set.npz");
  Tensor holed = x.clone();
  holed[432][1] = NAN;
  write_arrays(dir / "set.npz", {{"x_train", x}, {"y_train", y}, {"x_test", holed}, {"y_test", y}});
  dir.expect_refusal("train my.yaml --out run", "row 432: value 1 is NaN");
  EXPECT_FALSE(exists(dir / "run/last.pt"));
}

TEST(Cost, IsNeuroBenchs) {
  const std::string lif = R"({"type": "LIF", "decay": 0.5})";
  const auto net = build(concat(
      R"({"type": "Sequential", "layers": [{"type": "Conv2d", "in_channels": 2, "out_channels": 3,
          "kernel_size": 3, "padding": 1, "bias": false},)",
      lif, R"(, {"type": "Flatten"},
          {"type": "Linear", "in_features": 48, "out_features": 5, "bias": false},)",
      lif, "]}"));
  net->parameters()[0].data().copy_(from_peer("cost/weight0"));
  net->parameters()[1].data().copy_(from_peer("cost/weight3"));
  Loader data(tensor_dataset(from_peer("cost/input"), torch::arange(4), true), {});
  const Description cost = Trainer(net, {}).cost(data);
  for (const auto& [ours, theirs] : {std::pair("accumulates", "Effective_ACs"),
                                     {"multiply_accumulates", "Effective_MACs"},
                                     {"dense_operations", "Dense"},
                                     {"activation_sparsity", "ActivationSparsity"},
                                     {"connection_sparsity", "ConnectionSparsity"}}) {
    EXPECT_NEAR(cost[ours], from_peer(concat("cost/", theirs)).item<double>(), 1e-3) << ours;
  }
}

}  // namespace
}  // namespace snn::test
