#include "experiment/experiment_setup.h"

#include <fnmatch.h>
#include <torch/utils.h>

#include "checkpoint/checkpoint_file.h"
#include "checkpoint/descriptions.h"
#include "experiment/class_names.h"
#include "experiment/fitted_loss.h"
#include "experiment/relayed_batches.h"
#include "files/files.h"
#include "files/text.h"
#include "network_files/network_document.h"
#include "snn/io/inspect.h"
#include "tensors/assignment.h"
#include "tensors/foreign_neurons.h"
#include "tensors/formats/tensor_files.h"

namespace snn {
namespace {

// Of two groups that name a parameter, the later has it.
void set_group_rate(const ParameterGroupOptions& group, const Model& model) {
  if (!model.optimizer || model.optimizer->lr() == 0)
    throw OptionError({}, "needs an optimizer with an lr above 0");
  const auto all = model.network->named_parameters();
  for (const std::string& pattern : group.parameters()) {
    std::vector<Tensor> named;
    for (const auto& item : all) {
      const auto matches = [&](const std::string& glob) {
        return fnmatch(glob.c_str(), item.key().c_str(), 0) == 0;
      };
      if (matches(pattern) || matches(pattern + ".*")) named.push_back(item.value());
    }
    if (named.empty())
      throw OptionError({"parameters"},
                        concat("'", pattern, "' names none of ", some_of(all.keys(), 20)));
    model.optimizer->scale_lr(named, group.lr() / model.optimizer->lr());
  }
}

// One for each member whose name matches the entry's `output`.
std::vector<ExtraLoss> extra_losses_of(Description entry, Module& network,
                                       const std::function<Description(Description)>& fitted) {
  ExtraLoss extra;
  if (!entry.contains("output")) throw OptionError({"output"}, "is required (the name of a layer)");
  within("output", [&] { decode(entry["output"], extra.output); });
  if (entry.contains("weight")) within("weight", [&] { decode(entry["weight"], extra.weight); });
  if (extra.weight < 0) throw OptionError({"weight"}, "must be at least 0");
  entry.erase("output");
  entry.erase("weight");
  extra.loss = loss_types().create(fitted(entry));
  // A pattern finds only what fires, and not the containers of that.
  const bool pattern = extra.output.find_first_of("*?[") != std::string::npos;
  std::vector<ExtraLoss> found;
  std::vector<std::string> names;
  for (const auto& [path, module] : spiking_modules(network)) {
    if (pattern && !module->spiking()) continue;
    names.push_back(path);
    if (fnmatch(extra.output.c_str(), path.c_str(), 0) == 0)
      found.push_back({path, extra.loss, extra.weight});
  }
  if (found.empty()) {
    throw OptionError({"output"},
                      concat("'", extra.output, "' names no layer", suggest(extra.output, names)));
  }
  return found;
}

Model with_recipe(const Config& config, std::shared_ptr<Module> network) {
  const ExperimentOptions options = experiment_options(config);
  Model model{std::move(network)};
  config.read("freeze", [&](const Description& /*tree*/) {
    for (const std::string& path : options.freeze()) freeze(find_module(*model.network, path));
  });
  config.read("rules", [&](const Description& /*tree*/) {
    if (options.rules().empty()) throw OptionError({}, "is required, as in [{type: BPTT}]");
    model.rules = create_rules(options.rules(), *model.network);
  });
  config.read("optimizer", [&](const Description& tree) {
    if (tree.is_null()) return;
    model.optimizer = optimizer_types().create(tree, model.network->parameters());
  });
  config.read("parameter_groups", [&](const Description& /*tree*/) {
    for (size_t k = 0; const Description& group : options.parameter_groups()) {
      within(std::to_string(k++),
             [&] { set_group_rate(ParameterGroupOptions::from(group), model); });
    }
  });
  config.read("schedule", [&](const Description& tree) {
    if (tree.is_null()) return;
    if (!model.optimizer) throw OptionError({}, "needs an optimizer");
    model.schedule = schedule_types().create(tree, *model.optimizer);
  });
  return model;
}

// The config that a checkpoint was trained with; null if it has none. If its data is no longer
// where it was, it may have moved together with the checkpoint.
Description saved_config(const Value& contents, const std::filesystem::path& file) {
  namespace fs = std::filesystem;
  Description config = saved_extra(contents, "config");
  const Description run = saved_extra(contents, "run");
  if (!config.is_object() || !run.contains("data_path")) return config;
  at_place(file.string(), [&] {
    Description& path = config.at("data").at("path");
    const fs::path moved = fs::absolute(file).parent_path() / run["data_path"].get<std::string>();
    std::error_code unreachable;
    if (!fs::exists(path.get<std::string>(), unreachable) && fs::exists(moved, unreachable))
      path = moved.string();
  });
  return config;
}

}  // namespace

std::shared_ptr<Module> build_network(const Config& config) {
  torch::manual_seed(experiment_options(config).seed());
  return config.read("network",
                     [](const Description& tree) { return module_types().create(tree); });
}

ExperimentSetup::ExperimentSetup(Config config, std::shared_ptr<Module> network, RunContext context,
                                 const Description& inherited, std::vector<std::string> known)
    : config_(std::move(config)), context_(std::move(context)) {
  if (!network) throw Error("the network of an experiment is null");
  if (experiment_options(config_).exact()) set_exact(*network);
  network->to(context_.device);
  if (inherited.contains("standardize")) fitted_["standardize"] = inherited["standardize"];
  if (const Description format = inherited.contains("format") ? inherited["format"] : Description();
      format.contains("inputs")) {
    fitted_["format"] = {{"type", format["type"]}, {"inputs", format["inputs"]}};
  }
  data().put_first(std::move(known));
  classes_ = data().training().dataset().classes();
  fitted_ = data().fitted();
  // Outputs that are kept go on meaning what they did.
  if (inherited.contains("loss") && inherited["loss"].contains("mean") &&
      experiment_options(config_).finetune().value_or(FinetuneOptions()).head().empty()) {
    fitted_["loss"] = {{"mean", inherited["loss"]["mean"]}, {"std", inherited["loss"]["std"]}};
  }
  model_ = with_recipe(config_, std::move(network));
  build_trainer(model_.rules);
}

ExperimentSetup::ExperimentSetup(const std::filesystem::path& file,
                                 const std::function<Config(Config)>& adjust, RunContext context)
    : config_(Description::object(), file), context_(std::move(context)), file_(file) {
  const bool folder = std::filesystem::is_directory(file);
  const bool tensors = !folder && is_tensor_file(FileStore().open(file));
  const bool foreign =
      folder || (!tensors && (has_extension(file, {".nir"}) || is_model_file(file)));
  if (!foreign && !tensors && has_extension(file, {".json", ".yml", ".yaml"})) {
    throw FileError(file.string(), ": is no saved network; a config must be trained first");
  }
  const Value contents = foreign ? Value() : read_merged(file);
  const Description saved = saved_config(contents, file);
  if (saved.is_object()) config_ = Config(saved, file);
  if (adjust) config_ = adjust(config_);
  if (foreign) {
    const NirOptions nir = experiment_options(config_).nir();
    model_ = load_model(file, nir);
    if (is_nir_file(file)) conventions_ = nir_conventions(file, nir);
  } else if (is_checkpoint(contents)) {
    model_ = rebuild_model(contents, file);
  } else if (config_.tree().contains("network")) {
    model_.network = build_network(config_);
    const auto finetune = experiment_options(config_).finetune().value_or(FinetuneOptions());
    load_weights_file(*model_.network, file, finetune.load(), conventions_);
  } else {
    throw FileError(file.string(), ": holds weights, but no network; give a config that has one");
  }
  if (experiment_options(config_).exact()) set_exact(*model_.network);
  if (const auto names = saved_extra(contents, "classes"); names.is_array())
    decode(names, classes_);
  if (auto found = saved_extra(contents, "fitted"); found.is_object()) fitted_ = std::move(found);
  // The trainer needs no rules to evaluate. They stay attached to the network all the same, so that
  // it runs exactly as it did when it was saved.
  build_trainer({});
  if (saved.is_object()) {
    Checkpoint(*model_.network).add("trainer", *trainer_).restore(contents, file);
  }
}

void ExperimentSetup::build_trainer(const std::vector<std::shared_ptr<Rule>>& rules) {
  Recipe recipe{rules, nullptr, model_.optimizer, model_.schedule, context_.ranks};
  config_.read("loss", [&](const Description& tree) {
    if (tree.is_null()) return;
    const Description found =
        fit_loss(tree, fitted_.value("loss", Description::object()),
                 [&]() -> const Dataset& { return data().training().dataset(); });
    Description whole = tree;
    if (!found.empty()) whole.update(fitted_["loss"] = found);
    recipe.loss = loss_types().create(whole);
  });
  config_.read("extra_losses", [&](const Description& /*tree*/) {
    if (rules.empty()) return;
    const auto fitted = [&](Description loss) {
      const auto training = [&]() -> const Dataset& { return data().training().dataset(); };
      loss.update(fit_loss(loss, fitted_.value("loss", Description::object()), training));
      return loss;
    };
    const auto entries = experiment_options(config_).extra_losses();
    for (size_t k = 0; k < entries.size(); ++k) {
      std::ranges::move(
          within(std::to_string(k),
                 [&] { return extra_losses_of(entries[k], *model_.network, fitted); }),
          std::back_inserter(recipe.extra_losses));
    }
  });
  TrainerOptions options = experiment_options(config_).train();
  if (!file_.empty()) options.warmup(0);  // it may have no optimizer
  if (!options.classes() && !classes_.empty()) options.classes(std::ssize(classes_));
  config_.read("train", [&](const Description& /*tree*/) {
    trainer_ = std::make_unique<Trainer>(model_.network, recipe, options);
  });
  trainer_->on_batch([this](Trainer& /*trainer*/) {
    if (on_batch) on_batch();
  });
  trainer_->on_epoch([this](Trainer& /*trainer*/) {
    if (on_epoch) on_epoch();
  });
}

ExperimentData& ExperimentSetup::data() {
  if (!data_) data_.emplace(config_, context_.data, fitted_);
  return *data_;
}

Dataset::Task ExperimentSetup::task() const {
  Dataset::Task task;
  if (!fitted_.contains("task")) return task;
  at_place(file_.string(), [&] {
    const Description& saved = fitted_["task"];
    task = {saved.at("numbers"), saved.at("per_step"), saved.at("outputs")};
  });
  return task;
}

std::string ExperimentSetup::class_name(int64_t label) const {
  return label < std::ssize(classes_) ? classes_[label] : std::to_string(label);
}

Description ExperimentSetup::portable_config() const {
  Description tree = config_.tree();
  if (const auto path = experiment_options(config_).data().path()) {
    tree["data"]["path"] = config_.resolve(*path, {"data", "path"}).string();
  }
  tree["seed"] = experiment_options(config_).seed();
  return tree;
}

Checkpoint ExperimentSetup::checkpoint() {
  Checkpoint all = model_.checkpoint();
  all.add("trainer", *trainer_).add("loader", data().training());
  return all;
}

Metrics ExperimentSetup::evaluate(Loader& samples, const std::string& task, RunChannel& channel,
                                  const std::shared_ptr<Module>& twin) const {
  std::optional<Trainer> own;
  if (twin) {
    own.emplace(twin, Recipe{.loss = trainer_->recipe().loss},
                TrainerOptions(trainer_->options).warmup(0));
    Assignment(own->declared_state(), entry_values(trainer_->declared_state())).apply();
  }
  channel.progress({task, "samples", 0, samples.samples()});
  const ClassMatch match(samples.dataset(), classes_);
  RelayedBatches relabelled(samples, [&](Batch& batch) {
    if (match.labels.defined()) batch.labels = match.labels.take(batch.labels);
  });
  return (own ? *own : *trainer_).evaluate(relabelled, [&](int64_t done) {
    channel.progress({task, "samples", done, samples.samples()});
    return !channel.stopping();
  });
}

Description main_figures(const Description& metrics) {
  Description figures = Description::object();
  for (const char* key : {"accuracy", "label_accuracy", "r2", "mse"}) {
    if (metrics.contains(key)) figures[key] = metrics[key];
  }
  if (figures.empty()) figures["loss"] = metrics.at("loss");
  return figures;
}

Description ExperimentSetup::test_result(const Metrics& metrics) const {
  Description result = metrics.describe(), by_class = Description::object();
  for (int64_t label = 0; const double accuracy : metrics.class_accuracy) {
    if (!std::isnan(accuracy)) append_entry(by_class, class_name(label), accuracy);
    ++label;
  }
  if (!by_class.empty()) result["class_accuracy"] = std::move(by_class);
  result.erase("seconds");
  result["samples_per_s"] = metrics.samples / metrics.seconds;
  check_firing(result);
  return result;
}

void check_firing(const Description& metrics) {
  constexpr double kAlways = 0.95;
  const Description firing = metrics.value("firing", Description::object());
  for (const auto& layer : firing.items()) {
    const double rate = layer.value();
    if (rate > 0 && rate < kAlways) continue;
    warn_once(concat("layer '", layer.key(), "' ",
                     rate > 0 ? "is always firing; raise its threshold, or weaken its input"
                              : "is silent; lower its threshold, or strengthen its input"));
  }
}

}  // namespace snn
