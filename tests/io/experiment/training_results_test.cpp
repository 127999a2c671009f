// What a training run may and may not do to the results in its folder, and how it knows its data.
#include <torch/types.h>

#include "files/text.h"
#include "io/moments.h"
#include "snn/io/checkpoint.h"
#include "snn/io/convert.h"
#include "snn/io/experiment.h"
#include "workspace.h"

namespace snn::test {
namespace {

namespace fs = std::filesystem;
using testing::HasSubstr;

class TrainingResults : public testing::Test {
 protected:
  using Changes = std::vector<std::string>;

  Config tiny(const Changes& changes = {}) const {
    Config config(root_ / "tiny.yaml");
    for (const auto& change : changes) config.set(change);
    return config;
  }
  Description train(TrainingRunOptions options = {}, const Changes& changes = {}) const {
    return Experiment(tiny(changes)).train(options.out(root_ / "run"));
  }
  Description resume(const Changes& changes = {}) const {
    return train(TrainingRunOptions().resume(true), changes);
  }
  Description overwrite(const Changes& changes = {}) const {
    return train(TrainingRunOptions().overwrite(true).checkpoint_every(1), changes);
  }
  void split_into_train_and_test() const {
    fs::rename(dir_ / "bars", dir_ / "Train");
    fs::create_directory(dir_ / "bars");
    fs::copy(dir_ / "Train", dir_ / "bars/Test", fs::copy_options::recursive);
    fs::rename(dir_ / "Train", dir_ / "bars/Train");
  }
  Description test_on(const std::string& folder) const {
    return Experiment::open(root_ / "run/last.pt", {},
                            [&](Config config) {
                              config.set("data.path=" + (dir_ / folder).string());
                              return config;
                            })
        .test();
  }

  Workspace dir_;
  fs::path root_ = dir_.path();
  Warnings warnings_;
};

TEST_F(TrainingResults, OverwritingKeepsThemUnlessTheNewRunGetsAsFarAsASave) {
  split_into_train_and_test();
  train();
  const auto before = files_in(dir_ / "run");
  EXPECT_ERROR(overwrite({"network.layers.1.connection.in_features=31"}), Error, "31");
  EXPECT_ERROR(overwrite({"network.layers.2.connection.out_features=2"}), Error, "only 2 classes");
  EXPECT_ERROR(overwrite({"train.classes=2"}), Error, "train.classes: is 2, but the data has 3");
  EXPECT_ERROR(overwrite({"data.test_transforms=[{type: Frames, steps: 5}]"}), ShapeError, "32");
  EXPECT_THAT([&] { train(TrainingRunOptions().overwrite(true), {"optimizer.lr=1e38"}); },
              testing::ThrowsMessage<RunError>(testing::Not(HasSubstr("last good checkpoint"))));
  for (const char* file : {"bars/Test/low/2.csv", "bars/Train/low/2.csv"}) {
    const std::string whole = contents(dir_ / file);
    dir_.write(file, whole + "x,y\n");
    EXPECT_ERROR(overwrite(), FileError, file);
    dir_.write(file, whole);
  }
  EXPECT_TRUE(files_in(dir_ / "run") == before);
}

TEST_F(TrainingResults, AClassThatOnlyTheTrainingDataHasNeedsAnOutputToo) {
  split_into_train_and_test();
  train();
  const auto before = files_in(dir_ / "run");
  dir_.write("bars/Train/rare/1.csv", contents(dir_ / "bars/Train/low/2.csv"));
  EXPECT_ERROR(overwrite({"data.validation=0"}), ShapeError, "only 3 classes");
  EXPECT_TRUE(files_in(dir_ / "run") == before);
}

TEST_F(TrainingResults, AnEmptyFolderThatCountsAsAClassIsReported) {
  fs::create_directory(dir_ / "bars/New folder");
  dataset_types().create({{"type", "EventFolder"}}, dir_ / "bars", Split::train);
  EXPECT_THAT(warnings_.text(), HasSubstr("New folder has no recordings, but counts as a class"));
}

TEST_F(TrainingResults, ADamagedTestFileIsFoundBeforeTheFolderIsMade) {
  split_into_train_and_test();
  dir_.write("bars/Test/low/2.csv", contents(dir_ / "bars/Test/low/2.csv") + "x,y\n");
  EXPECT_ERROR(train(), FileError, "Test/low/2.csv");
  EXPECT_FALSE(exists(dir_ / "run"));
}

TEST_F(TrainingResults, AKillWhileOverwritingLeavesOneRunWhole) {
  const Changes old_run = {"train.epochs=2"}, new_run = {"train.epochs=1", "seed=7"};
  const Description old_loss = train({}, old_run)["loss"];
  const auto old_files = files_in(dir_ / "run");
  Description whole;
  const auto moments = moments_of(
      dir_ / "run", [&] { whole = train(TrainingRunOptions().overwrite(true), new_run); });
  std::set<bool> outcomes;
  for (const auto& moment : moments) {
    const auto go_on = [&](const Changes& changes) {
      return Experiment(tiny(changes)).train(TrainingRunOptions().out(moment->path()).resume(true));
    };
    try {
      EXPECT_EQ(go_on(old_run)["loss"], old_loss);
      for (const auto& [name, content] : old_files)
        EXPECT_TRUE(contents(*moment / name) == content) << name;
      outcomes.insert(false);
    } catch (const Error&) {
      const Description result = go_on(new_run);
      EXPECT_EQ(result["loss"], whole["loss"]);
      EXPECT_EQ(result["best"], whole["best"]);
      EXPECT_EQ(read_value(*moment / "best.pt").at("extra").at("config").at("seed").as<int64_t>(),
                7);
      EXPECT_EQ(std::ranges::count(contents(*moment / "metrics.jsonl"), '\n'), 1);
      outcomes.insert(true);
    }
  }
  EXPECT_EQ(outcomes.size(), 2U);
}

TEST_F(TrainingResults, OverwritingKeepsLinksAndPermissionsAndStartsANewEventFile) {
  fs::create_directory(dir_ / "run");
  fs::create_symlink("../scratch/best.pt", dir_ / "run/best.pt");
  train();
  dir_.write("run/notes.txt", "mine");
  for (const auto& file : files_in(dir_ / "run"))
    fs::permissions(dir_ / "run" / file.first, fs::perms{0600});
  overwrite({"seed=7"});
  resume({"seed=7", "train.epochs=4"});
  EXPECT_TRUE(fs::is_symlink(dir_ / "run/best.pt"));
  EXPECT_EQ(read_value(dir_ / "scratch/best.pt").at("extra").at("config").at("seed").as<int64_t>(),
            7);
  for (const char* name : {"last.pt", "best.pt", "metrics.jsonl", "report.html", "notes.txt"})
    EXPECT_EQ(fs::status(dir_ / "run" / name).permissions(), fs::perms{0600}) << name;

  auto events = files_in(dir_ / "run");
  std::erase_if(events, [](const auto& file) { return !file.first.starts_with("events"); });
  ASSERT_EQ(events.size(), 2U);
  EXPECT_EQ(events.begin()->first, "events.out.tfevents.snn");
  EXPECT_EQ(events.begin()->second, "");
  EXPECT_THAT(events.rbegin()->second,
              HasSubstr("\x3A\x02\x08\x01"));  // session_log {status: START}
}

TEST_F(TrainingResults, OverwritingRemovesNoFileBehindALink) {
  train();
  fs::create_directory(dir_ / "other");
  fs::create_symlink("../run/best.pt", dir_ / "other/best.pt");
  const auto before = files_in(dir_ / "run");
  Experiment(tiny()).train(TrainingRunOptions().out(dir_ / "other").overwrite(true).stop_after(2));
  EXPECT_TRUE(files_in(dir_ / "run") == before);
  EXPECT_FALSE(exists(dir_ / "other/best.pt"));
}

TEST_F(TrainingResults, ARunWhoseFolderHasMovedLeavesItsSuccessorAlone) {
  std::map<std::string, std::string> successor;
  const auto take_over = [&](const std::string& line) {
    if (!line.starts_with("epoch 2")) return;
    fs::rename(dir_ / "run", dir_ / "moved");
    train({}, {"seed=5"});
    successor = files_in(dir_ / "run");
  };
  EXPECT_ERROR(
      Experiment(tiny(), {.on_message = take_over}).train(TrainingRunOptions().out(dir_ / "run")),
      RunError, "was moved or removed");
  EXPECT_TRUE(files_in(dir_ / "run") == successor);
}

TEST_F(TrainingResults, TheDefaultFolderIsTheLastOfTheSameConfig) {
  const auto folder_for = [&](const std::string& arguments) {
    return dir_.json("train --stop-after 1 " + arguments)["out"];
  };
  fs::copy(dir_ / "tiny.yaml", dir_ / "tiny-2.yaml");
  EXPECT_EQ(folder_for("tiny.yaml"), "runs/tiny");
  EXPECT_EQ(folder_for("tiny-2.yaml"), "runs/tiny-2");
  EXPECT_EQ(folder_for("tiny.yaml --overwrite"), "runs/tiny");
  EXPECT_EQ(folder_for("tiny.yaml"), "runs/tiny-3");
  fs::remove_all(dir_ / "runs/tiny-2");
  EXPECT_EQ(folder_for("tiny.yaml --resume"), "runs/tiny-3");
}

TEST_F(TrainingResults, ResumingNamesWhatDiffers) {
  train(TrainingRunOptions().stop_after(5));
  const auto before = files_in(dir_ / "run");
  EXPECT_ERROR(resume({"seed=1", "optimizer.lr=0.5"}), Error,
               "lr: was 0.02, now 0.5; seed: was 0, now 1");
  const auto expect_refusal = [&](const char* from, const char* to, const char* message) {
    fs::rename(dir_ / from, dir_ / to);
    EXPECT_ERROR(resume(), Error, message);
    fs::rename(dir_ / to, dir_ / from);
  };
  expect_refusal("bars/low", "bars/zebra", "the class 'low' is gone; the class 'zebra' is new");
  expect_refusal("bars/low/2.csv", "2.csv", "(low/2.csv is gone)");
  expect_refusal("bars/low/2.csv", "bars/middle/2.csv", "low/2.csv is gone; middle/2.csv is new");
  const std::string whole = contents(dir_ / "bars/low/2.csv");
  dir_.write("bars/low/2.csv", std::string(whole).replace(whole.size() - 2, 1, "0"));
  EXPECT_ERROR(resume(), Error, "low/2.csv has changed");
  EXPECT_TRUE(files_in(dir_ / "run") == before);
  fs::remove(dir_ / "run/.snn-data");
  EXPECT_ERROR(resume(), Error, "files or their labels have changed");
  dir_.write("bars/low/2.csv", whole);
  EXPECT_EQ(resume({"seed=0x0"})["finished"], true);
}

TEST_F(TrainingResults, ResumingAndTestingWorkAfterTheWholeFolderHasMoved) {
  const Description whole = train();
  train(TrainingRunOptions().overwrite(true).stop_after(5));
  const TempDir elsewhere;
  fs::rename(dir_.path(), root_ = elsewhere / "moved");
  EXPECT_EQ(Experiment::open(root_ / "run/last.pt").test()["samples"], 24);
  EXPECT_EQ(resume()["loss"], whole["loss"]);
}

TEST_F(TrainingResults, WithoutItsLastCheckpointARunIsNotStartedAgain) {
  const Description whole = train();
  fs::remove(dir_ / "run/last.pt");
  const auto before = files_in(dir_ / "run");
  EXPECT_ERROR(resume({"optimizer.lr=0"}), Error, "no last.pt to resume");
  EXPECT_TRUE(files_in(dir_ / "run") == before);
  fs::copy(dir_ / "run/best.pt", dir_ / "run/last.pt");
  EXPECT_EQ(resume()["loss"], whole["loss"]);
}

TEST_F(TrainingResults, FineTuningResumesOnlyFromTheSameModel) {
  train();
  const auto tune = [&] {
    return Experiment::finetune(tiny(), dir_ / "run/last.pt")
        .train(TrainingRunOptions().out(dir_ / "tuned").resume(true).stop_after(2));
  };
  tune();
  EXPECT_EQ(tune()["batches"], 4);
  EXPECT_ERROR(Experiment(tiny()).train(TrainingRunOptions().out(dir_ / "tuned").resume(true)),
               Error, "begun by snn finetune");
  resume({"train.epochs=4"});
  EXPECT_ERROR(tune(), Error, "--from has other weights");
}

TEST_F(TrainingResults, AStopDoesNotWaitForTheValidation) {
  const Description whole = train();
  int polls = 0;  // one after each of the 11 batches of an epoch, and then the validation's
  Experiment stopped(tiny(), {.should_stop = [&] { return ++polls == 13; }});
  const Description result = stopped.train(TrainingRunOptions().out(dir_ / "run").overwrite(true));
  EXPECT_EQ(result["batches"], 11);
  EXPECT_EQ(result["epochs"], 0);
  const Description resumed = resume();
  EXPECT_EQ(resumed["loss"], whole["loss"]);
  EXPECT_EQ(resumed["batches"], whole["batches"]);
}

TEST_F(TrainingResults, ATestMatchesClassesByName) {
  split_into_train_and_test();
  ASSERT_EQ(train({}, {"train.epochs=8"})["accuracy"], 1.0);
  fs::copy(dir_ / "bars", dir_ / "two", fs::copy_options::recursive);
  for (const char* split : {"two/Train/", "two/Test/"}) fs::remove_all(dir_ / split / "<b>top");
  EXPECT_GT(test_on("two")["accuracy"], 0.95);
  convert_file(dir_ / "run/last.pt", dir_ / "nameless.json");
  Experiment::open(dir_ / "nameless.json", {}, [&](const Config& /*saved*/) {
    return tiny({"data.path=" + (dir_ / "two").string()});
  }).test();
  EXPECT_THAT(warnings_.text(), HasSubstr("its 3 scores are matched in order to the data's 2"));
  const auto rename_class = [&](const char* from, const char* to) {
    for (const char* split : {"two/Train/", "two/Test/"})
      fs::rename(dir_ / split / from, dir_ / split / to);
  };
  rename_class("low", "lower");
  EXPECT_ERROR(test_on("two"), Error, "no class 'lower'; did you mean 'low'?");
  rename_class("lower", "0");
  rename_class("middle", "1");
  test_on("two");
  EXPECT_THAT(warnings_.text(), HasSubstr("'0' is taken for '<b>top'"));
}

TEST_F(TrainingResults, StrayFilesAreSkippedWithAWarning) {
  const Description clean = train();
  dir_.write("bars/low/README.txt", "notes\n");
  dir_.write("bars/low/2.csv.bak", contents(dir_ / "bars/low/2.csv"));
  dir_.write("bars/middle/readme.csv", "what,why\nthis,that\n");
  dir_.write("bars/middle/old/1.csv", "");
  EXPECT_EQ(train(TrainingRunOptions().overwrite(true))["loss"], clean["loss"]);
  EXPECT_THAT(warnings_.text(),
              HasSubstr("low/2.csv.bak, low/README.txt, middle/old, middle/readme.csv"));
}

TEST_F(TrainingResults, RecordingsWithoutATellingExtensionAreKnownByTheirContent) {
  for (const char* extension : {".txt", ".events"}) {
    const fs::path folder = dir_ / (extension + 1);
    dir_.write(folder / concat("a/1", extension), contents(dir_ / "bars/low/2.csv"));
    dir_.write(folder / concat("a/notes", extension), "taken on Monday\n");
    EXPECT_EQ(dataset_types()
                  .create({{"type", "EventFolder"}, {"test_fraction", 0}}, folder, Split::train)
                  ->size(),
              1);
  }
}

TEST_F(TrainingResults, NamesOfAnyBytesStayTextAndStayDistinct) {
  fs::rename(dir_ / "bars/<b>top", dir_ / "bars/\x1B[31mred\nb.csv: fake");
  fs::rename(dir_ / "bars/middle", dir_ / "bars/caf\xE8");
  fs::rename(dir_ / "bars/low", dir_ / "bars/caf\xE9");
  train({}, {"train.epochs=8"});
  resume({"train.epochs=9"});
  const std::string report = contents(dir_ / "run/report.html");
  EXPECT_TRUE(is_utf8(report));
  EXPECT_THAT(report, testing::AllOf(testing::Not(HasSubstr("\x1B")), HasSubstr("caf\\xe8"),
                                     HasSubstr("caf\\xe9")));
  const std::string predict = "predict run/last.pt bars/*/0.csv bars/*/1.csv bars/*/2.csv";
  EXPECT_EQ(dir_.snn(predict).out,
            "bars/\\x1b[31mred\\x0ab.csv: fake/0.csv: \\x1b[31mred\\x0ab.csv: fake\n"
            "bars/caf\\xe8/1.csv: caf\\xe8\nbars/caf\\xe9/2.csv: caf\\xe9\n");
  EXPECT_THAT(dir_.snn("eval 'no\nfile.pt'").err, HasSubstr("no\\x0afile.pt"));
  EXPECT_EQ(dir_.json(predict)["predictions"][2]["class"], "caf\\xe9");
}

TEST_F(TrainingResults, IdxFilesAreFoundAsKaggleUnpacksThemAndHeldWhileTraining) {
  const auto idx = [](char axes, const std::string& values) {
    std::string file = {0, 0, 8, axes, 0, 0, 0, 16};
    for (int axis = 1; axis < axes; ++axis) file += {0, 0, 0, 32};
    return file + values;
  };
  for (const std::string split : {"train", "t10k"}) {
    const std::string images = split + "-images-idx3-ubyte", labels = split + "-labels-idx1-ubyte";
    dir_.write(concat("idx/", images, "/", images), idx(3, std::string(16 * 32 * 32, '\xFF')));
    dir_.write(concat("idx/", labels, "/", labels), idx(1, std::string(16, 0)));
    dir_.write("idx/" + split + "-labels.idx1-ubyte", idx(1, std::string(16, 1)));
  }
  const auto images = dataset_types().create({{"type", "IDX"}}, dir_ / "idx", Split::train);
  EXPECT_EQ(images->label(15), 1);
  dir_.write("idx/train-images-idx3-ubyte/train-images-idx3-ubyte", "");
  EXPECT_EQ(images->get(15).values.sum().item<float>(), 32 * 32);
}

TEST(ManyClasses, TheirConfusionMatrixTakesMemoryOnlyWhereItCounts) {
  constexpr int64_t kClasses = 16'000;  // 1,953 MiB in full
  Loader samples(tensor_dataset(torch::rand({100, 1}), torch::arange(100) * 150, false), {},
                 LoaderOptions().steps(1));
  Trainer trainer(
      module_types().create({{"type", "Linear"}, {"in_features", 1}, {"out_features", kClasses}}),
      {});
  const int64_t before = resident_mib();
  const Tensor confusion = trainer.evaluate(samples).confusion;
  EXPECT_LT(resident_mib() - before, 500);
  EXPECT_EQ(confusion[150].sum().item<int64_t>(), 1);
  EXPECT_EQ(confusion[151].sum().item<int64_t>(), 0);
}

TEST_F(TrainingResults, ManyClassesCostNoSquare) {
  constexpr int kClasses = 2000;
  for (int n = 0; n < 2 * kClasses; ++n)
    dir_.write(concat("many/", n % 2 ? "Train/" : "Test/", n / 2, "/0.csv"),
               "t,x,y,p\n0,1,1,1\n900,2,2,0\n");
  const Changes changes = {"data.path=" + (dir_ / "many").string(), "data.batch_size=200",
                           "train.epochs=1",
                           concat("network.layers.2.connection.out_features=", kClasses)};
  train(TrainingRunOptions().stop_after(4), changes);
  EXPECT_LT(fs::file_size(dir_ / "run/last.pt"), kClasses * kClasses / 4);
  Experiment resumed(tiny(changes));
  resumed.train(TrainingRunOptions().out(dir_ / "run").resume(true).stop_after(1));
  const Tensor confusion = resumed.trainer().running().confusion;
  EXPECT_EQ(confusion.sizes(), (Shape{kClasses, kClasses}));
  EXPECT_EQ(confusion.sum().item<int64_t>(), 1000);
  EXPECT_EQ(confusion.sum(1).max().item<int64_t>(), 1);
}

}  // namespace
}  // namespace snn::test
