// The commands that run a saved model: eval and predict.

#include "console.h"
#include "events/formats/event_decoder.h"
#include "experiment.h"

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
    const torch::Device device = common.device();
    Experiment experiment = Experiment::open(checkpoint_, [&](Config saved) {
      return config_.empty() ? common.adjust(std::move(saved)) : common.load_config(config_);
    });
    experiment.network()->to(device);
    return experiment;
  }

  std::string checkpoint_, config_;
};

class EvalCommand : public SavedModelCommand {
 public:
  Description run(const Common& common) override {
    const Experiment experiment = open(common);
    if (!experiment.config().tree().contains("data")) {
      throw Error(checkpoint_, " does not say what data it is for; give a --config that does");
    }
    Data data(experiment.config(), common);
    return test_result(experiment.evaluate(data.test(), "test"));
  }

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
    const Experiment experiment = open(common);
    Description predictions = Description::array();
    for (const std::string& file : files_) {
      const auto samples = Data(config_for(experiment, file, common), common).file(file);
      try {
        predict(experiment, file, *samples, predictions);
      } catch (const ShapeError& error) {
        throw ShapeError(file, ": ", error.what());
      }
    }
    return {{"predictions", std::move(predictions)}};
  }

  void print(const Description& result, std::ostream& out) const override {
    const Description& all = result["predictions"];
    for (size_t i = 0; i < all.size(); ++i) {
      const bool several = all[i]["index"] > 0 || (i + 1 < all.size() && all[i + 1]["index"] > 0);
      out << all[i]["file"].get<std::string>() << (several ? concat("[", all[i]["index"], "]") : "")
          << ": " << all[i]["class"].get<std::string>() << '\n';
    }
  }

 private:
  /// A model from elsewhere has no pipeline, so each step gets a frame of a recording's counts.
  static Config config_for(const Experiment& experiment, const std::string& file,
                           const Common& common) {
    const auto input = experiment.network()->input_shape();
    const Description given = experiment.config().tree().value("data", Description::object());
    const Description hints =
        given.is_object() ? given.value("format", Description::object()) : given;
    const bool only_hints = hints.is_object() && given.size() == given.count("format");
    if (!only_hints || !input || !has_event_extension(file)) return experiment.config();

    Description data = {{"format", {{"type", "EventFolder"}}}};
    if (input->is_image()) data["format"]["sensor"] = {(*input)[1], (*input)[2]};
    data["format"].update(hints);
    const DatasetPtr samples = Data(Config({{"data", data}}, file), common).samples_in(file);
    const auto recording = samples->size() == 1 ? samples->get(0).recording : nullptr;
    if (!recording) return experiment.config();

    const auto& events = recording->events;
    const int64_t step_us = std::max<int64_t>(1, std::llround(experiment.network()->dt() * 1000));
    const int64_t steps = events.empty() ? 1 : (events.back().t - events.front().t) / step_us + 1;
    data["transforms"].push_back(
        {{"type", "Frames"}, {"steps", steps}, {"step_us", step_us}, {"from_first_event", true}});
    if (!input->is_image()) data["transforms"].push_back({{"type", "Flatten"}});
    return {{{"data", data}}, file};
  }

  static void predict(const Experiment& experiment, const std::string& file, Loader& samples,
                      Description& predictions) {
    int64_t index = 0;
    for (const Batch& batch : samples) {
      for (const Tensor& scores : experiment.trainer().predict(batch.input, index).unbind()) {
        const auto label = scores.argmax().item<int64_t>();
        predictions.push_back({{"file", file},
                               {"index", index++},
                               {"label", label},
                               {"class", experiment.class_name(label)},
                               {"scores", encode(Values(scores))}});
      }
    }
  }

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
