#include "experiment.h"

#include <torch/utils.h>

#include "checkpoint/checkpoint_file.h"
#include "checkpoint/descriptions.h"
#include "console.h"
#include "files/files.h"
#include "network_files/network_document.h"
#include "tensors/formats/tensor_files.h"

namespace snn::app {
namespace {

Model with_recipe(const Config& config, std::shared_ptr<Module> network) {
  const ExperimentOptions options = experiment_options(config);
  Model model{std::move(network)};
  config.read("rules", [&](const Description& /*tree*/) {
    if (options.rules().empty()) throw OptionError({}, "is required, as in [{type: BPTT}]");
    model.rules = create_rules(options.rules(), *model.network);
  });
  config.read("optimizer", [&](const Description& tree) {
    if (tree.is_null()) return;
    model.optimizer = optimizer_types().create(tree, model.network->parameters());
  });
  config.read("schedule", [&](const Description& tree) {
    if (tree.is_null()) return;
    if (!model.optimizer) throw OptionError({}, "needs an optimizer");
    model.schedule = schedule_types().create(tree, *model.optimizer);
  });
  return model;
}

// An extra of one of our checkpoints, or null.
Description saved_extra(const Value& contents, const std::string& name) {
  const Value* extra = is_checkpoint(contents) ? contents.at("extra").find(name) : nullptr;
  return extra ? to_description(*extra) : Description();
}

}  // namespace

ExperimentOptions experiment_options(const Config& config) {
  return config.read(ExperimentOptions::from);
}

std::shared_ptr<Module> build_network(const Config& config) {
  torch::manual_seed(experiment_options(config).seed());
  return config.read("network",
                     [](const Description& tree) { return module_types().create(tree); });
}

Experiment::Experiment(Config config, std::shared_ptr<Module> network,
                       std::vector<std::string> classes)
    : Experiment(config, with_recipe(config, std::move(network)), std::move(classes)) {}

Experiment::Experiment(Config config, Model model, std::vector<std::string> classes)
    : config_(std::move(config)), model_(std::move(model)), classes_(std::move(classes)) {
  Recipe recipe{model_.rules, nullptr, model_.optimizer, model_.schedule, Communicator::world()};
  config_.read("loss", [&](const Description& tree) {
    if (!tree.is_null()) recipe.loss = loss_types().create(tree);
  });
  TrainerOptions options = experiment_options(config_).train();
  if (!options.classes() && !classes_.empty()) options.classes(std::ssize(classes_));
  config_.read("train", [&](const Description& /*tree*/) {
    trainer_ = std::make_unique<Trainer>(model_.network, recipe, options);
  });
}

Experiment Experiment::open(const std::filesystem::path& file,
                            const std::function<Config(Config)>& adjust) {
  const bool foreign = std::filesystem::is_directory(file) ||
                       (!is_tensor_file(FileStore().open(file)) &&
                        (has_extension(file, {".nir"}) || is_model_file(file)));
  if (!foreign && has_extension(file, {".json", ".yml", ".yaml"})) {
    throw FileError(file.string(), ": is no saved network; a config must be trained first");
  }
  const Value contents = foreign ? Value() : read_merged(file);
  const Description saved = saved_extra(contents, "config");
  const Config config = adjust(Config(saved.is_object() ? saved : Description::object(), file));
  Model model;
  if (foreign) {
    model = load_model(file, experiment_options(config).nir());
  } else if (is_checkpoint(contents)) {
    model = rebuild_model(contents, file);
  } else if (config.tree().contains("network")) {
    model.network = build_network(config);
    const auto finetune = experiment_options(config).finetune().value_or(FinetuneOptions());
    load_state_dict(*model.network, file, finetune.load());
  } else {
    throw FileError(file.string(), ": holds weights, but no network; give a config that has one");
  }
  // The rules stay attached, so that the network runs exactly as it did when it was saved.
  const Model with_rules = model;
  model.rules.clear();
  std::vector<std::string> classes;
  if (const auto names = saved_extra(contents, "classes"); names.is_array()) decode(names, classes);
  Experiment experiment(config, model, classes);
  experiment.model_ = with_rules;
  if (saved.is_object()) {
    Checkpoint(*model.network).add("trainer", *experiment.trainer_).restore(contents, file);
  }
  return experiment;
}

std::string Experiment::class_name(int64_t label) const {
  return label < std::ssize(classes_) ? classes_[label] : std::to_string(label);
}

// A checkpoint may be read from any folder.
Description Experiment::portable_config() const {
  Description tree = config_.tree();
  if (const auto path = experiment_options(config_).data().path()) {
    tree["data"]["path"] = config_.resolve(*path, {"data", "path"}).string();
  }
  tree["seed"] = tree.value("seed", int64_t{0});
  return tree;
}

Checkpoint Experiment::checkpoint(Loader& training) const {
  Checkpoint all = model_.checkpoint();
  const auto skip = [](const Value& /*saved*/) {};
  all.add("trainer", *trainer_).add("loader", training);
  all.extra(
      "config", [this] { return to_value(portable_config()); }, skip);
  all.extra(
      "classes", [this] { return to_value(classes_); }, skip);
  return all;
}

void Experiment::resume(const std::filesystem::path& file, Loader& training) const {
  const Value contents = read_value(file);
  Description saved = saved_extra(contents, "config"), now = portable_config();
  if (!saved.is_object()) throw FileError(file.string(), ": not the checkpoint of a training run");
  for (Description* tree : {&saved, &now}) (*tree)["train"]["epochs"] = nullptr;  // it may grow
  if (const std::string difference = first_difference(saved, now); !difference.empty()) {
    throw Error("cannot resume ", file.string(), ", which had a different config (", difference,
                "); undo the change, or start afresh in another --out");
  }
  checkpoint(training).restore(contents, file);
}

Metrics Experiment::evaluate(Loader& data, const std::string& label) const {
  Progress progress(label, "samples", data.samples());
  return trainer_->evaluate(data, [&](int64_t done) {
    progress.update(done);
    return !any_rank_stops();
  });
}

bool any_rank_stops() { return Communicator::world()->sum(stop_requested() ? 1 : 0) > 0; }

Description test_result(const Metrics& metrics) {
  Description result = metrics.describe();
  result.erase("seconds");
  result["samples_per_s"] = metrics.samples / metrics.seconds;
  check_firing(result);
  return result;
}

void check_firing(const Description& metrics) {
  constexpr double kAlways = 0.95;
  static std::set<std::string> warned;
  const Description firing = metrics.value("firing", Description::object());
  for (const auto& layer : firing.items()) {
    const double rate = layer.value();
    if ((rate > 0 && rate < kAlways) || !warned.insert(layer.key()).second) continue;
    warn(concat("layer '", layer.key(), "' ",
                rate > 0 ? "is always firing; raise its threshold, or weaken its input"
                         : "is silent; lower its threshold, or strengthen its input"));
  }
}

}  // namespace snn::app
