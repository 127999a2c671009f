// The commands that run a saved model: eval, predict and export; and import.

#include "command.h"
#include "console.h"
#include "snn/io/experiment.h"
#include "snn/io/export.h"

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

  static Description with_conventions(Description result, const Experiment& experiment) {
    if (!experiment.conventions().empty()) result["conventions"] = experiment.conventions();
    return result;
  }

  std::string checkpoint_, config_;
};

class EvalCommand : public SavedModelCommand {
 public:
  bool collective() const override { return true; }

  Description run(const Common& common) override {
    Experiment experiment = open(common);
    return with_conventions(experiment.test(), experiment);
  }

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
    return with_conventions({{"predictions", std::move(predictions)}}, experiment);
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

class ExportCommand : public SavedModelCommand {
 public:
  std::vector<Flag> flags() override {
    auto all = SavedModelCommand::flags();
    all.insert(
        all.end(),
        {{"--weights", &weights_, "float32, or int8 with a scale for each output channel"},
         {"--shape", &shape_, "of one input frame, as in 2,34,34; default: that of the data"},
         {"--learn", &learn_, "also export the head's rule, so that the device goes on learning"},
         {"--spare-classes", &spare_classes_, "with --learn: outputs for so many more classes"}});
    return all;
  }

  Description run(const Common& common) override {
    ExportOptions options;
    options.weights(weights_).learn(learn_).spare_classes(spare_classes_.value_or(0));
    if (!shape_.empty()) {
      const Description sizes = Description::parse("[" + shape_ + "]", nullptr, false);
      if (!sizes.is_array())
        throw Error("--shape: expected sizes such as 2,34,34, got '", shape_, "'");
      options.parse({{"input_shape", sizes}});
    }
    try {
      return open(common).export_c(common.out, options);
    } catch (const OptionError& error) {
      if (error.path != std::vector<std::string>{"input_shape"}) throw;
      throw Error("--shape ", error.problem);
    }
  }

  void print(const Description& result, std::ostream& out) const override {
    if (result.contains("after")) {
      out << "on " << result["samples"] << " test samples: " << quality(result["before"])
          << " before, " << quality(result["after"]) << " after\n";
    }
    out << "flash: " << result["flash_bytes"] << " bytes of constants, and the code\n"
        << "RAM: " << result["ram_bytes"] << " bytes of state, and the stack\n";
    for (const Description& file : result["files"])
      out << "wrote " << file.get<std::string>() << '\n';
  }

 private:
  std::string weights_ = "float32", shape_;
  bool learn_ = false;
  std::optional<int64_t> spare_classes_;
};

class ImportCommand : public Command {
 public:
  std::vector<Flag> flags() override {
    return {{"CHECKPOINT", &checkpoint_, "the model that was exported with --learn"},
            {"LEARNED", &learned_, "the bytes of its model_learned, from the device"},
            {"OUT", &out_, "the new checkpoint"}};
  }

  Description run(const Common& /*common*/) override {
    import_learned(checkpoint_, learned_, out_);
    return {{"output", out_}};
  }

 private:
  std::string checkpoint_, learned_, out_;
};

SNN_COMMAND(ExportCommand, "export", "Write a saved model as plain C, which can go on learning",
            "snn export runs/nmnist_conv/best.pt --out digits --weights int8\n"
            "snn export runs/finetune_rstdp/last.pt --out robot --learn");
SNN_COMMAND(ImportCommand, "import", "Read what an exported model has learned into a checkpoint",
            "snn import runs/finetune_rstdp/last.pt learned.bin taught.pt");
SNN_COMMAND(EvalCommand, "eval", "Measure a saved model's accuracy and cost on the test set",
            "snn eval runs/fashion_mlp/best.pt\n"
            "snn eval runs/nmnist_conv/last.pt --data ~/datasets --json");
SNN_COMMAND(PredictCommand, "predict", "Predict classes or numbers for the samples in some files",
            "snn predict runs/nmnist_conv/best.pt data/nmnist/Test/7/*.bin\n"
            "snn predict runs/fashion_mlp/best.pt images.npy --json");

}  // namespace
}  // namespace snn::app
