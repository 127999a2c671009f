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
    out << test_summary(result)
        << (result.contains("top5") ? " (top-5 " + percent(result["top5"]) + ")" : "") << ", at "
        << fixed(result["samples_per_s"], 0) << " samples/s\n";
    const Description& cost = result["cost"];
    out << "for a sample: " << fixed(cost["accumulates"], 0) << " accumulates and "
        << fixed(cost["multiply_accumulates"], 0) << " multiply-accumulates, of "
        << fixed(cost["dense_operations"], 0) << " dense operations\n"
        << "activation sparsity " << percent(cost["activation_sparsity"])
        << ", connection sparsity " << percent(cost["connection_sparsity"]) << ", footprint "
        << cost["footprint_bytes"] << " bytes\n";
  }
};

class PredictCommand : public SavedModelCommand {
 public:
  std::vector<Flag> flags() override {
    auto all = SavedModelCommand::flags();
    all.push_back({"FILE", &files_, "files of the kind that the model was trained on"});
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
          << ": " << in_words(all[i]) << '\n';
    }
  }

 private:
  static std::string in_words(const Description& one) {
    if (one.value("tie", false)) return "no prediction (all classes tie)";
    if (one.contains("class")) return one["class"];
    std::ostringstream text;
    if (one.contains("classes")) {  // each run of steps with one class
      const Description& labels = one["labels"];
      for (size_t first = 0, end = 1; first < labels.size(); first = end++) {
        while (end < labels.size() && labels[end] == labels[first]) ++end;
        text << (first > 0 ? ", " : "") << one["classes"][first].get<std::string>() << " (" << first
             << "-" << end - 1 << ")";
      }
      return text.str();
    }
    const Description &values = one["values"], &names = one["outputs"];
    const bool per_step = values[0].is_array();
    for (const Description& step : per_step ? values : Description::array({values})) {
      text << (per_step ? "\n  " : "");
      for (size_t k = 0; k < step.size(); ++k) {
        text << (k > 0 ? ", " : "") << (k < names.size() ? names[k].get<std::string>() + " = " : "")
             << step[k].get<double>();
      }
    }
    return text.str();
  }

  std::vector<std::string> files_;
};

SNN_COMMAND(EvalCommand, "eval", "Measure a saved model's accuracy and cost on the test set",
            "snn eval runs/fashion_mlp/best.pt\n"
            "snn eval runs/nmnist_conv/last.pt --data ~/datasets --json");
SNN_COMMAND(PredictCommand, "predict", "Predict classes or numbers for the samples in some files",
            "snn predict runs/nmnist_conv/best.pt data/nmnist/Test/7/*.bin\n"
            "snn predict runs/fashion_mlp/best.pt images.npy --json");

}  // namespace
}  // namespace snn::app
