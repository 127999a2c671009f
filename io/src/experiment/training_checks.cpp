#include "experiment/training_checks.h"

#include "data/sample_source.h"
#include "tensors/assignment.h"
#include "train/labels.h"

namespace snn {
namespace {

constexpr const char* kChecking = "checking the data";

int64_t classes_in(const Dataset& samples) {
  if (!has_sample_classes(samples)) return std::ssize(samples.classes());
  int64_t count = 0;
  for (int64_t i = 0; i < samples.size(); ++i) count = std::max(count, samples.label(i) + 1);
  return count;
}

// The network must take the first sample, and have a score for each class or number. The readout
// 'assigned' has no scores before training.
void check_fit(Trainer& trainer, Loader& samples, const Dataset& training) {
  if (trainer.options.readout() == "assigned") return;
  samples.rewind();
  const Batch batch = *samples.next();
  const int64_t scores = trainer.predict(batch.input.narrow(1, 0, 1)).size(1);
  if (!training.task().numbers)
    return expect_class(std::max(classes_in(samples.dataset()), classes_in(training)) - 1, scores);
  const Criterion* loss = trainer.recipe().loss.get();
  const std::string type = loss ? registered_name(typeid(*loss)).value_or("") : "";
  if (!loss || type == "CrossEntropy")
    throw Error(
        "the targets are numbers; choose a loss such as MSE, or set data.format.task to classes");
  const int64_t numbers = Shape(batch.labels.sizes().slice(batch.per_step ? 2 : 1)).numel();
  if (scores == numbers || (type == "BinaryCrossEntropy" && numbers == 1 && scores == 2)) return;
  throw ShapeError("the data has ", numbers, " numbers to predict, but the network has ", scores,
                   " outputs; give its last layer one for each");
}

// What is read here stays in the loader's cache for the real pass.
void read_through(Loader& samples, const RunChannel& channel) {
  const Value::Dict position = entry_values(samples.declared_state());
  int64_t done = 0;
  samples.rewind();
  while (const auto batch = samples.next_share(channel.ranks(), 1)) {
    channel.progress({kChecking, "samples", done += batch->labels.size(0), samples.samples()});
  }
  Assignment(samples.declared_state(), position).apply();
}

void check_class_count(ExperimentSetup& setup) {
  const auto stated = setup.trainer().options.classes();
  const int64_t found = classes_in(setup.data().training().dataset());
  setup.config().read("train", [&](const Description& /*tree*/) {
    if (!stated || *stated >= found) return;
    throw OptionError({"classes"}, concat("is ", *stated, ", but the data has ", found,
                                          " classes; leave it unset"));
  });
}

}  // namespace

void check_before_training(ExperimentSetup& setup, const TrainingRunOptions& options,
                           const Run& run) {
  ExperimentData& data = setup.data();
  const Dataset& training = data.training().dataset();
  run.ranks().together([&] {
    if (!run.has_saved()) check_class_count(setup);
    for (Loader* samples : {data.validation(), &data.test()}) {
      if (samples != nullptr) check_fit(setup.trainer(), *samples, training);
    }
  });
  for (Loader* samples : {data.validation(), &data.test()}) {
    if (samples != nullptr) read_through(*samples, run);
  }
  // A user's own files are checked in full. A resumed run has done so before.
  const bool own_files = dynamic_cast<const SourceSplit*>(&whole_of(training)) != nullptr;
  if (own_files && !run.has_saved()) read_through(data.training(), run);
  run.ranks().together([&] {
    data.picture_shape();
    for (const double level : options.sweep_noise()) data.noisy_test(level)->next();
    if (setup.original) {
      data.test().rewind();
      setup.original->trainer().predict(data.test().next()->input.narrow(1, 0, 1));
    }
    // The first epoch reads the training data, but a save within it would replace the old results.
    if (!run.overwriting() || own_files) return;
    for (int64_t i = run.ranks().rank(); i < training.size(); i += run.ranks().size()) {
      training.get(i);
      run.progress({kChecking, "samples", i + 1, training.size()});
    }
  });
}

}  // namespace snn
