#include "experiment/predict.h"

#include "checkpoint/descriptions.h"
#include "events/formats/event_formats.h"

namespace snn {
namespace {

// The config whose `data` reads `file`. A model from another tool has no transforms, so it gets a
// recording as one frame of event counts for each of its steps.
Config config_for(const ExperimentSetup& setup, const std::filesystem::path& file) {
  const auto input = setup.network()->input_shape();
  const Description given = setup.config().tree().value("data", Description::object());
  const Description hints =
      given.is_object() ? given.value("format", Description::object()) : given;
  const bool only_hints = hints.is_object() && given.size() == given.count("format");
  if (!only_hints || !input || !holds_events(file, FileStore().open(file))) return setup.config();

  Description data = {{"format", {{"type", "EventFolder"}}}};
  if (input->is_image()) data["format"]["sensor"] = {(*input)[1], (*input)[2]};
  data["format"].update(hints);
  const DatasetPtr samples =
      ExperimentData(Config({{"data", data}}, file), setup.context().data).samples_in(file);
  const auto recording = samples->size() == 1 ? samples->get(0).recording : nullptr;
  if (!recording) return setup.config();

  const auto& events = recording->events;
  const int64_t step_us = std::max<int64_t>(1, std::llround(setup.network()->dt() * 1000));
  const int64_t steps = events.empty() ? 1 : (events.back().t - events.front().t) / step_us + 1;
  data["transforms"].push_back(
      {{"type", "Frames"}, {"steps", steps}, {"step_us", step_us}, {"from_first_event", true}});
  if (!input->is_image()) data["transforms"].push_back({{"type", "Flatten"}});
  return {{{"data", data}}, file};
}

// Checks the firing since `clear_activity`, as a test does.
void check_activity(Module& network) {
  Description metrics = Description::object();
  for (const auto& [path, module] : spiking_modules(network)) {
    const auto activity = module->activity();
    if (activity.neuron_steps > 0) metrics["firing"][path] = activity.firing();
  }
  check_firing(metrics);
}

// What `scores`, `[N]` or for each step `[T, N]`, say of a sample.
Description prediction_of(const ExperimentSetup& setup, const Dataset::Task& task,
                          const Tensor& scores) {
  if (task.numbers) {
    // A single binary output has the scores of two classes.
    const Tensor values =
        task.outputs.empty() ? scores : scores.slice(-1, -std::ssize(task.outputs));
    return {{"outputs", task.outputs}, {"values", nested_lists(values.to(at::kDouble))}};
  }
  const Tensor labels = scores.argmax(-1);
  const bool tie = scores.size(-1) > 1 && scores.amax(-1).equal(scores.amin(-1));
  if (!task.per_step) {
    const auto label = labels.item<int64_t>();
    return {{"label", label},
            {"class", setup.class_name(label)},
            {"scores", encode(Values(scores))},
            {"tie", tie}};
  }
  Description names = Description::array();
  for (const int64_t label : std::span(labels.const_data_ptr<int64_t>(), labels.numel()))
    names.push_back(setup.class_name(label));
  return {{"labels", nested_lists(labels)}, {"classes", std::move(names)}, {"tie", tie}};
}

}  // namespace

Description predict_file(const ExperimentSetup& setup, const std::filesystem::path& file) {
  const auto samples =
      ExperimentData(config_for(setup, file), setup.context().data, setup.fitted()).file(file);
  const Dataset::Task task = setup.task();
  Description predictions = Description::array();
  bool any_tie = false;
  setup.network()->clear_activity();
  try {
    for (Batch& batch : *samples) {
      batch.per_step = task.per_step;
      const Tensor all = setup.trainer().predict_batch(batch, std::ssize(predictions));
      for (int64_t b = 0; b < all.size(0); ++b) {
        const bool padded = task.per_step && batch.lengths.defined();
        const int64_t index = std::ssize(predictions);
        Description one = {{"file", file.string()},
                           {"index", index},
                           {"origin", samples->dataset().origin(index)}};
        one.update(prediction_of(
            setup, task, padded ? all[b].narrow(0, 0, batch.lengths[b].item<int64_t>()) : all[b]));
        any_tie |= one.value("tie", false);
        predictions.push_back(std::move(one));
      }
    }
  } catch (const ShapeError& error) {
    if (std::string_view(error.what()).starts_with(file.native())) throw;
    throw ShapeError(file.string(), ": ", error.what());
  }
  // One sample may well leave a layer silent. That is a fault only if it explains a tie, or
  // may come of a wrong assumption about another tool's file.
  if (any_tie || !setup.conventions().empty()) check_activity(*setup.network());
  if (any_tie) {
    warn_once(concat(file.string(), ": no class scores above another, so the prediction is void; ",
                     "check that the output layer responds to this input"));
  }
  return predictions;
}

}  // namespace snn
