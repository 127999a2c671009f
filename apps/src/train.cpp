// The commands that train: train and finetune.

#include "command.h"
#include "console.h"
#include "profile.h"
#include "snn/io/experiment.h"

namespace snn::app {
namespace {

class TrainCommand : public Command {
 public:
  std::vector<Flag> flags() override {
    return {{"CONFIG", &config_, "a YAML or JSON file, or the name of a shipped config"},
            {"--resume", &run_.resume, "continue from last.pt, if there is one"},
            {"--overwrite", &run_.overwrite, "replace the results of an earlier run"},
            {"--profile", &run_.profile,
             "show each layer's forward time, firing and operations in the last epoch"},
            {"--stop-after", &stop_after_, "save and stop after N more batches"},
            {"--checkpoint-every", &run_.checkpoint_every,
             "save every N batches, not only after epochs"}};
  }

  bool collective() const override { return true; }

  Description run(const Common& common) override {
    return Experiment(config(common), common.context()).train(options(common));
  }

  void print(const Description& result, std::ostream& out) const override {
    const std::filesystem::path folder = result["out"].get<std::string>();
    if (result.contains("accuracy_before")) {
      out << "test accuracy before: " << percent(result["accuracy_before"]) << '\n';
    }
    if (result.contains("r2_before"))
      out << "test r2 before: " << fixed(result["r2_before"], 4) << '\n';
    const bool tested = result.contains("samples");
    if (tested) out << test_summary(result) << ", with " << (folder / "last.pt").string() << '\n';
    if (const Description added = result.value("new_classes", Description()); !added.is_null()) {
      if (added.contains("old_accuracy")) {
        out << "old classes: " << percent(added["old_accuracy_before"]) << " before, "
            << percent(added["old_accuracy"]) << " after\n";
      }
      if (added.contains("new_accuracy"))
        out << "new classes: " << percent(added["new_accuracy"]) << '\n';
    }
    if (result.contains("best") && result["best"]["epoch"] != result["epochs"]) {
      out << "with best.pt, from epoch " << result["best"]["epoch"] << ": "
          << quality(result["best"]) << '\n';
    }
    for (const Description& row : result.value("sweep", Description::array())) {
      out << "noise " << row["noise"] << ": " << percent(row["accuracy_before"]) << " before, "
          << percent(row["accuracy"]) << " after\n";
    }
    if (result.contains("profile")) print_profile(result["profile"], out);
    out << "trained for " << fixed(result["train_seconds"], 1) << " s, at "
        << fixed(result["samples_per_s"], 0) << " samples/s\n";
    if (tested) out << "pictures: " << (folder / "report.html").string() << '\n';
  }

 protected:
  TrainingRunOptions options(const Common& common) const {
    return run_.options<TrainingRunOptions>(common).stop_after(stop_after_);
  }

  // A run that was begun with an earlier version of a shipped config goes on with that version.
  Config config(const Common& common) const {
    return run_.resume ? version_to_resume(common.load_versions(config_), options(common))
                       : common.load_config(config_);
  }

 private:
  std::string config_;
  RunFlags run_;
  std::optional<int64_t> stop_after_;
};

class FinetuneCommand : public TrainCommand {
 public:
  std::vector<Flag> flags() override {
    auto all = TrainCommand::flags();
    all.push_back({"--from", &from_, "the model to start from (required)"});
    all.push_back({"--sweep-noise", &sweep_,
                   "also test the old and the new model at these noise levels, as in 0,0.2,0.4"});
    return all;
  }

  Description run(const Common& common) override {
    if (from_.empty()) throw Error("--from is required: the checkpoint or model to start from");
    const TrainingRunOptions with_sweep = options(common).sweep_noise(noise_levels());
    return Experiment::finetune(config(common), from_, common.context()).train(with_sweep);
  }

 private:
  std::vector<double> noise_levels() const {
    std::vector<double> levels;
    std::istringstream items(sweep_);
    for (std::string item; std::getline(items, item, ',');) {
      std::istringstream text(item);
      double level = 0;
      if (char rest = 0; !(text >> level) || text >> rest || level < 0 || level > 100) {
        throw Error("--sweep-noise: expected levels such as 0,0.2,0.4, got '", item, "'");
      }
      levels.push_back(level);
    }
    return levels;
  }

  std::string from_, sweep_;
};

SNN_COMMAND(TrainCommand, "train", "Train a network from a config, and test it",
            "snn train fashion_mlp\n"
            "snn train my.yaml --data ~/datasets --out runs/mine --set optimizer.lr=0.002\n"
            "snn train my.yaml --out runs/mine --resume --checkpoint-every 500");
SNN_COMMAND(
    FinetuneCommand, "finetune", "Cut a saved model, give it a new head, and train that",
    "snn finetune finetune_head --from runs/nmnist_backbone/best.pt\n"
    "snn finetune finetune_rstdp --from runs/nmnist_backbone/best.pt --sweep-noise 0,0.2,0.4");

}  // namespace
}  // namespace snn::app
