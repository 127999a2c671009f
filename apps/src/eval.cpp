// The commands that run a saved model: eval and predict.

#include "command.h"
#include "console.h"
#include "snn/io/experiment.h"

namespace snn::app {
namespace {

class SavedModelCommand : public Command {
 public:
  std::vector<Flag> flags() override {
    return {{"CHECKPOINT", &checkpoint_, "a checkpoint or another file with a model"},
            {"--config", &config_, "use this config's data and readout, not the checkpoint's"}};
  }

 protected:
  Experiment open(const Common& common) const {
    return Experiment::open(checkpoint_, common.context(), [&](Config saved) {
      return config_.empty() ? common.adjust(std::move(saved)) : common.load_config(config_);
    });
  }

  std::string checkpoint_, config_;
};

class EvalCommand : public SavedModelCommand {
 public:
  bool collective() const override { return true; }

  Description run(const Common& common) override { return open(common).test(); }

  void print(const Description& result, std::ostream& out) const override {
    out << "test accuracy: " << percent(result["accuracy"]) << " of " << result["samples"]
        << " samples (top-5 " << percent(result["top5"]) << "), at "
        << fixed(result["samples_per_s"], 0) << " samples/s\n";
  }
};

class PredictCommand : public SavedModelCommand {
 public:
  std::vector<Flag> flags() override {
    auto all = SavedModelCommand::flags();
    all.push_back({"FILE", &files_, "recordings, or pictures as PNG, .npy, IDX, .pkl or HDF5"});
    return all;
  }

  Description run(const Common& common) override {
    Experiment experiment = open(common);
    Description predictions = Description::array();
    for (const std::string& file : files_) {
      for (Description& one : experiment.predict(file)) predictions.push_back(std::move(one));
    }
    return {{"predictions", std::move(predictions)}};
  }

  void print(const Description& result, std::ostream& out) const override {
    const Description& all = result["predictions"];
    for (size_t i = 0; i < all.size(); ++i) {
      const bool several = all[i]["index"] > 0 || (i + 1 < all.size() && all[i + 1]["index"] > 0);
      out << all[i]["file"].get<std::string>() << (several ? concat("[", all[i]["index"], "]") : "")
          << ": "
          << (all[i]["tie"].get<bool>() ? "no prediction (all classes tie)"
                                        : all[i]["class"].get<std::string>())
          << '\n';
    }
  }

 private:
  std::vector<std::string> files_;
};

SNN_COMMAND(EvalCommand, "eval", "Measure a saved model's accuracy on the test set",
            "snn eval runs/fashion_mlp/best.pt\n"
            "snn eval runs/nmnist_conv/last.pt --data ~/datasets --json");
SNN_COMMAND(PredictCommand, "predict", "Classify the samples in some files",
            "snn predict runs/nmnist_conv/best.pt data/nmnist/Test/7/*.bin\n"
            "snn predict runs/fashion_mlp/best.pt images.npy --json");

}  // namespace
}  // namespace snn::app
