#include "experiment/export_model.h"

#include <torch/types.h>

#include "export/exporting.h"
#include "train/readout.h"

namespace snn {
namespace {

// The test data, or null if it is not there.
Loader* test_data_of(ExperimentSetup& setup) {
  if (!setup.config().tree().contains("data")) return nullptr;
  try {
    return &setup.data().test();
  } catch (const FileError& error) {
    warn_once(concat("the export is not tested, since its data cannot be read: ", error.what()));
    return nullptr;
  }
}

Tensor as_list(const Description& list) {
  Values values;
  decode(list, values);
  return values.tensor().reshape(-1);
}

// What a user of the C must do to its inputs, as the config did.
void note_inputs(const ExperimentSetup& setup, const DataOptions& data, ExportNotes& notes) {
  auto& lines = notes.comment;
  const Description format = setup.fitted().value("format", Description::object());
  if (format.contains("inputs")) {
    lines.emplace_back("The inputs are these, in order; one with categories is a 0 or 1 for each:");
    for (const Description& input : format["inputs"]) lines.push_back("    " + input.dump());
  }
  const auto transforms = data.test_transforms().value_or(data.transforms());
  if (!transforms.empty())
    lines.emplace_back("Test samples went through these transforms, which are not part of it:");
  for (const Description& step : transforms) lines.push_back("    " + step.dump());
  for (int k = 0;
       const Description& fitted : setup.fitted().value("standardize", Description::array())) {
    const std::string name = concat("MODEL_STANDARDIZE", k++);
    lines.push_back(
        concat("Standardize is (x - ", name, "_MEAN) / ", name, "_STD, for each channel."));
    notes.lists.emplace_back(name + "_MEAN", as_list(fitted["mean"]));
    notes.lists.emplace_back(name + "_STD", as_list(fitted["std"]));
  }
  if (data.steps()) lines.push_back(concat("Each sample is shown for ", *data.steps(), " steps."));
}

// And how its outputs are read.
void note_outputs(const ExperimentSetup& setup, ExportNotes& notes) {
  auto& lines = notes.comment;
  if (!setup.config().tree().contains("data")) return;
  const Trainer& trainer = setup.trainer();
  const Description loss =
      trainer.recipe().loss ? trainer.recipe().loss->describe() : Description::object();
  const std::string over_time = setup.task().per_step ? "each" : loss.value("over_time", "mean");
  lines.push_back(setup.task().per_step ? "Each step's output is a prediction."
                                        : concat("A sample's result is the ",
                                                 over_time == "each" ? "mean" : over_time,
                                                 " of its steps' outputs."));
  if (loss.value("type", "") == "BinaryCrossEntropy") lines.emplace_back("They are logits.");
  for (const auto& [key, name, use] : {std::array{"std", "MODEL_TARGET_STD", "Multiply them by "},
                                       std::array{"mean", "MODEL_TARGET_MEAN", "Then add "}}) {
    if (loss.value(key, Description()).is_null()) continue;
    lines.push_back(concat(use, name, "."));
    notes.lists.emplace_back(name, as_list(loss[key]));
  }
  if (trainer.options.readout() == "groups")
    lines.emplace_back(
        "A class's score is the mean of a group of neighbouring outputs; all have one size.");
  const Tensor responses =
      std::ranges::find(trainer.declared_state(), "responses", &StateEntry::name)->get();
  if (trainer.options.readout() == "assigned" && responses.numel() > 0) {
    lines.emplace_back(
        "A class's score is the mean of its outputs in MODEL_CLASS_OF_OUTPUT; -1 is none.");
    notes.lists.emplace_back("MODEL_CLASS_OF_OUTPUT", at::tensor(assigned_classes(responses)));
  }
  const auto names = setup.task().numbers ? setup.task().outputs : setup.classes();
  for (size_t k = 0; k < names.size(); ++k) lines.push_back(concat("    ", k, ": ", names[k]));
}

}  // namespace

Description export_model(ExperimentSetup& setup, const std::filesystem::path& folder,
                         ExportOptions options) {
  options.validate();
  expect_export_folder(folder);
  const ExperimentOptions config = experiment_options(setup.config());
  const DataOptions& data = config.data();
  Loader* const test = test_data_of(setup);
  if (test && !options.input_shape()) {
    test->rewind();
    options.input_shape(Shape(test->next()->input.sizes().slice(2)));
  }
  if (!options.loss()) options.loss(config.loss());
  if (!options.batch_size() && setup.config().tree().contains("data"))
    options.batch_size(data.batch_size());
  for (const Description& step : data.test_transforms().value_or(data.transforms())) {
    if (step.value("type", "") == "Frames" && step.value("binary", Description()) == true)
      options.binary_events(true);
  }

  const TrainerOptions& train = config.train();
  if (options.learn() && setup.model().optimizer &&
      (train.clip_norm() || train.clip_value() || train.truncate()))
    throw Error("the device cannot clip or truncate gradients; fine-tune the head without those");

  ExportNotes notes;
  note_inputs(setup, data, notes);
  note_outputs(setup, notes);
  Description result = export_with_notes(setup.model(), folder, options, notes);
  if (!test) return result;
  RunChannel channel(setup.context());
  const auto exported = as_exported(setup.model(), options);
  exported->to(setup.context().device);
  const Metrics before = setup.evaluate(*test, "test before", channel);
  const Metrics after = setup.evaluate(*test, "test after", channel, exported);
  if (after.samples < test->samples()) return result;  // it was stopped
  result["samples"] = after.samples;
  result["before"] = main_figures(before.describe());
  result["after"] = main_figures(after.describe());
  return result;
}

}  // namespace snn
