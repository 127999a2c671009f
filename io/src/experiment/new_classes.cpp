#include "experiment/new_classes.h"

#include <torch/utils.h>

#include "snn/learning/prototypes.h"
#include "snn/learning/replay.h"
#include "snn/modules/growth.h"
#include "tensors/assignment.h"

namespace snn {
namespace {

// The original's rule of the same kind, if its memory is of the features that `rule` will see.
const Rule* predecessor(const Rule& rule, const ExperimentSetup& tuned) {
  const FinetuneOptions options = *experiment_options(tuned.config()).finetune();
  if (options.cut() || !options.head().empty() || options.adapt_norms() > 0) return nullptr;
  const Description wanted = rule.describe_within(*tuned.network());
  for (const auto& old : tuned.original->model().rules) {
    if (old->describe().value("type", "") != wanted.value("type", "")) continue;
    const Description had = old->describe_within(*tuned.original->network());
    for (const char* key : {"connection", "ridge", "head", "per_class"}) {
      if (had.value(key, Description()) == wanted.value(key, Description())) continue;
      throw Error("the ", wanted["type"].get<std::string>(), " of ",
                  tuned.original->file().string(), " has the ", key, " ", had[key],
                  "; to go on with its memory, give the same, and freeze the same layers");
    }
    return old.get();
  }
  return nullptr;
}

Module& learning_connection(const Prototypes& rule, Module& network) {
  return *find_module(network, rule.describe_within(network)["connection"]).as<Module>();
}

std::unique_ptr<Loader> old_samples(ExperimentSetup& original) {
  const std::string lack = concat(original.file().string(), " holds no memory of its classes for ",
                                  "these rules, so they need its training data once, but ");
  std::unique_ptr<Loader> samples;
  try {
    original.data().put_first(original.classes());
    samples = original.data().plain_training();
  } catch (const Error& error) {
    throw Error(lack, "that cannot be read (", error.what(),
                "); put it back, or name its root with --data");
  }
  const Dataset& data = samples->dataset();
  std::vector<bool> present(data.classes().size());
  for (int64_t i = 0; i < data.size(); ++i) present[data.label(i)] = true;
  for (size_t k = 0; k < present.size(); ++k) {
    if (present[k] == (k < original.classes().size())) continue;
    throw Error(lack, "that has ", present[k] ? "gained" : "no sample of", " the class '",
                data.classes()[k], "'; use the model's own rules, or start from an earlier model");
  }
  return samples;
}

double share(const Tensor& confusion, int64_t begin, int64_t end) {
  return confusion.diagonal().slice(0, begin, end).sum().item<double>() /
         confusion.slice(0, begin, end).sum().item<double>();
}

}  // namespace

std::vector<std::string> classes_to_keep(const ExperimentSetup& original) {
  if (!original.classes().empty() && !original.task().numbers) return original.classes();
  throw Error(original.file().string(), " does not name its classes, so new_classes cannot tell ",
              "which are new; fine-tune it on its own data first, and start from the result");
}

void grow_head(ExperimentSetup& tuned) {
  const ExperimentSetup& original = *tuned.original;
  const auto old = std::ssize(original.classes());
  const std::string& readout = tuned.trainer().options.readout();
  const std::string& before = original.trainer().options.readout();
  if (readout != before || readout == "assigned") {
    throw Error(
        original.file().string(), " has the readout '", before,
        "', and new_classes keeps its outputs; ",
        before == "assigned" ? "give a finetune.head instead" : "set train.readout to that");
  }
  tuned.data().test().rewind();
  const Tensor sample = tuned.data().test().next()->input.narrow(1, 0, 1);
  const auto probe = std::dynamic_pointer_cast<Module>(tuned.network()->clone(at::kCPU));
  probe->eval();
  const int64_t outputs = probe->run(sample)[0].numel();
  const int64_t group = readout == "groups" ? std::max<int64_t>(outputs / old, 1) : 1;
  try {
    add_classes(*tuned.network(),
                std::max<int64_t>(std::ssize(tuned.classes()) - outputs / group, 0), group);
  } catch (const Error& error) {
    throw Error(error.what(),
                ", or give a finetune.head with an output for each old and new class");
  }
}

void recall_old_classes(ExperimentSetup& tuned, const RunChannel& channel) {
  const torch::NoGradGuard no_autograd;
  Module& network = *tuned.network();
  bool remembers = false;
  for (const auto& rule : tuned.model().rules) {
    auto* const prototypes = dynamic_cast<Prototypes*>(rule.get());
    auto* const replay = dynamic_cast<Replay*>(rule.get());
    if (!prototypes && !replay) continue;
    remembers = true;
    if (prototypes && learning_connection(*prototypes, network).frozen())
      throw Error(
          "the Linear of Prototypes is frozen; leave finetune.freeze unset, and let it be the "
          "last");
    if (const Rule* old = predecessor(*rule, tuned)) {
      Assignment(rule->declared_state(), entry_values(old->declared_state())).apply();
      continue;
    }
    const auto samples = old_samples(*tuned.original);
    for (const auto& other : tuned.model().rules) other->set_learning(other == rule);
    network.eval();  // as in a test; but Prototypes learns only what its Linear sees in training
    if (prototypes) learning_connection(*prototypes, network).train();
    for (int64_t done = 0; const Batch& batch : *samples) {
      if (replay) replay->mix(batch);
      if (prototypes) network.run(batch.input.to(network.placement().device));
      if (prototypes) prototypes->teach(batch.labels);
      network.reset_state();
      channel.progress({"recalling the old classes", "samples", ++done, samples->samples()});
    }
    for (const auto& other : tuned.model().rules) other->set_learning(true);
  }
  if (remembers) return;
  warn_once(
      "nothing keeps the old classes while the new are learned; add the rule Replay, or learn "
      "by Prototypes");
}

Description compare_old_and_new(ExperimentSetup& tuned, const Metrics& result,
                                RunChannel& channel) {
  const ExperimentSetup& original = *tuned.original;
  const auto old = std::ssize(original.classes()), all = std::ssize(tuned.classes());
  Description figures = {
      {"names", std::vector(tuned.classes().begin() + old, tuned.classes().end())}};
  double right_before = 0;
  if (const auto tests = tuned.data().tests_of(original.classes())) {
    const Metrics before = original.evaluate(*tests, "test before", channel);
    right_before = before.accuracy * static_cast<double>(before.samples);
    figures["old_accuracy_before"] = before.accuracy;
    figures["old_accuracy"] = share(result.confusion, 0, old);
  }
  if (const double accuracy = share(result.confusion, old, all); !std::isnan(accuracy))
    figures["new_accuracy"] = accuracy;
  return {{"accuracy_before", right_before / static_cast<double>(result.samples)},
          {"new_classes", figures}};
}

}  // namespace snn
