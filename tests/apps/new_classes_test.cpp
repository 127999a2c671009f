#include <torch/types.h>

#include "snn/io/value.h"
#include "workspace.h"

namespace {

using testing::HasSubstr;

// `tiny.yaml` has learned two of its three classes, into "old".
class NewClasses : public testing::Test {
 protected:
  NewClasses() {
    dir_.json("train tiny.yaml --out old --set 'data.keep_classes=[middle, low]'");
    dir_.write("more.yaml", R"(data:
  path: bars
  format: {type: EventFolder, sensor: [4, 4]}
  transforms: [{type: Frames, steps: 5}, {type: Flatten}]
  train_classes: [<b>top]
  per_class: 5
  batch_size: 1
finetune: {new_classes: true}
rules: [{type: Prototypes, ridge: 1}]
)");
  }

  const snn::test::Workspace dir_;
  const std::string by_replay_ =
      " --set 'rules=[{type: BPTT}, {type: Replay}]' --set loss.type=CrossEntropy"
      " --set 'optimizer={type: Adam, lr: 0.03}' --set train.epochs=20";
};

TEST_F(NewClasses, AModelGainsAClassFromFiveExamplesAndKeepsTheOthers) {
  dir_.json(
      "train tiny.yaml --out old --overwrite --set 'data.keep_classes=[middle, low]' "
      "--set network.layers.2.connection.out_features=2");
  for (const std::string& rules : {std::string(), by_replay_}) {
    const auto result =
        dir_.json("finetune more.yaml --from old/last.pt --out new --overwrite" + rules);
    const auto& added = result["new_classes"];
    EXPECT_EQ(added["names"], nlohmann::json::array({"<b>top"}));
    EXPECT_GT(added["old_accuracy_before"], 0.9);
    EXPECT_GT(added["old_accuracy"], 0.9) << rules;
    EXPECT_GT(added["new_accuracy"], 0.7) << rules;
    EXPECT_EQ(result["batches"], rules.empty() ? 5 : 100);
    EXPECT_DOUBLE_EQ(result["accuracy_before"], added["old_accuracy_before"].get<double>() * 2 / 3);
    EXPECT_EQ(dir_.json("eval new/last.pt")["accuracy"], result["accuracy"]);
    EXPECT_THAT(dir_.snn("predict new/last.pt bars/low/2.csv").out, HasSubstr(" low"));
  }
}

TEST_F(NewClasses, ACheckpointWithAMemoryNeedsNoOldData) {
  const std::string first = "finetune more.yaml --from old/last.pt --out first --overwrite";
  const std::string elsewhere = " --out second --overwrite --set data.path=moved";
  for (const std::string& rules : {std::string(), by_replay_}) {
    dir_.json(first + rules);
    std::filesystem::rename(dir_ / "bars", dir_ / "moved");
    dir_.expect_refusal("finetune more.yaml --from old/last.pt" + elsewhere + rules,
                        "holds no memory of its classes");
    const auto again = dir_.json("finetune more.yaml --from first/last.pt" + elsewhere + rules);
    EXPECT_GT(again["accuracy"], 0.9) << rules;
    std::filesystem::rename(dir_ / "moved", dir_ / "bars");
  }
  dir_.expect_refusal("finetune more.yaml --from first/last.pt", "no sample of the class 'middle'");
}

TEST_F(NewClasses, RulesWithAMemoryResumeExactly) {
  const std::string more = "finetune more.yaml --from old/last.pt";
  for (const std::string& command :
       {more, more + by_replay_, std::string("train tiny.yaml --set rules.0.type=NodePerturbation"),
        std::string("train tiny.yaml --set 'rules.0={type: NodePerturbation, reads: losses}'")}) {
    dir_.json(command + " --out whole --overwrite");
    dir_.json(command + " --out parts --overwrite --stop-after 4");
    dir_.json(command + " --out parts --resume");
    const auto weights = [&](const char* file) {
      return snn::read_value(dir_ / file).at("state_dict").tensors();
    };
    const auto whole = weights("whole/last.pt"), parts = weights("parts/last.pt");
    for (size_t k = 0; k < whole.size(); ++k)
      EXPECT_TRUE(whole[k].second.tensor().equal(parts[k].second.tensor())) << command;
  }
}

TEST_F(NewClasses, SlipsAreNamed) {
  const std::string more = "finetune more.yaml --from old/last.pt --set ";
  dir_.expect_refusal(more + "'data.train_classes=[lov]'", "did you mean 'low'?");
  dir_.expect_refusal(more + "'data.keep_classes=[low, low]'", "twice");
  dir_.expect_refusal(more + "train.readout=groups", "use the readout 'direct'");
  dir_.expect_refusal(more + "train.readout=groups" + by_replay_, "set train.readout to that");
  dir_.expect_refusal(more + "finetune.freeze=true", "leave finetune.freeze unset");
  EXPECT_THAT(dir_.snn(more + "train.epochs=2").err, HasSubstr("train for one epoch"));
  dir_.expect_refusal(more + "data.fold=1", "needs the number of 'folds'");
  dir_.expect_refusal(more + "'rules=[{type: Prototypes}, {type: Replay}]'",
                      "leave out the Replay");
  EXPECT_THAT(dir_.snn("finetune more.yaml --from old/last.pt" + by_replay_ +
                       " --set 'rules=[{type: BPTT}]'")
                  .err,
              HasSubstr("nothing keeps the old classes"));
}

}  // namespace
