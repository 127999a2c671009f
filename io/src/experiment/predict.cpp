#include "experiment/predict.h"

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
    if (module->spiking() && activity.neuron_steps > 0) metrics["firing"][path] = activity.firing();
  }
  check_firing(metrics);
}

}  // namespace

Description predict_file(const ExperimentSetup& setup, const std::filesystem::path& file) {
  const auto samples = ExperimentData(config_for(setup, file), setup.context().data).file(file);
  Description predictions = Description::array();
  bool any_tie = false;
  setup.network()->clear_activity();
  try {
    for (const Batch& batch : *samples) {
      const Tensor all = setup.trainer().predict(batch.input, std::ssize(predictions));
      for (const Tensor& scores : all.unbind()) {
        const auto label = scores.argmax().item<int64_t>();
        const bool tie = scores.numel() > 1 && !scores.max().gt(scores.min()).item<bool>();
        any_tie |= tie;
        predictions.push_back({{"file", file.string()},
                               {"index", predictions.size()},
                               {"label", label},
                               {"class", setup.class_name(label)},
                               {"scores", encode(Values(scores))},
                               {"tie", tie}});
      }
    }
  } catch (const ShapeError& error) {
    throw ShapeError(file.string(), ": ", error.what());
  }
  // One sample may well leave a layer silent. That is a fault only if it explains a tie.
  if (any_tie) {
    check_activity(*setup.network());
    warn_once(concat(file.string(), ": no class scores above another, so the prediction is void; ",
                     "check that the output layer responds to this input"));
  }
  return predictions;
}

}  // namespace snn
