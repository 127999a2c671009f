#include "snn/io/experiment.h"

#include <torch/utils.h>

#include "experiment/class_names.h"
#include "experiment/export_model.h"
#include "experiment/finetune.h"
#include "experiment/predict.h"
#include "experiment/relayed_batches.h"
#include "experiment/training_run.h"
#include "tensors/assignment.h"

namespace snn {
namespace {

const Config& not_for_finetuning(const Config& config) {
  if (experiment_options(config).finetune()) {
    throw Error(config.source().string(), " is for `snn finetune CONFIG --from CHECKPOINT`");
  }
  return config;
}

void expect_known_classes(const ExperimentSetup& setup, const Dataset& data) {
  const ClassMatch match(data, setup.classes());
  if (!match.unknown) return;
  if (match.unnamed) {
    return warn_once(
        concat("the data's classes and the model's have no name in common, so they are ",
               "matched in order: '", data.classes()[0], "' is taken for '", setup.classes()[0],
               "', and so on"));
  }
  const auto& all = setup.classes();
  throw Error("the model has no class '", *match.unknown, "'",
              all.size() <= 50 ? suggest(*match.unknown, all) : "",
              ". Name the data's classes as in training, or leave this one out");
}

}  // namespace

Experiment::Experiment(const Config& config, RunContext context)
    : Experiment(build_network(not_for_finetuning(config)), config, std::move(context)) {}

Experiment::Experiment(std::shared_ptr<Module> network, const Config& config, RunContext context)
    : Experiment(std::make_unique<ExperimentSetup>(not_for_finetuning(config), std::move(network),
                                                   std::move(context))) {}

Experiment Experiment::finetune(const Config& config, const std::filesystem::path& from,
                                RunContext context) {
  const torch::NoGradGuard no_autograd;
  return Experiment(set_up_finetuning(config, from, context));
}

Experiment Experiment::open(const std::filesystem::path& file, RunContext context,
                            const std::function<Config(Config)>& adjust) {
  Experiment opened(std::make_unique<ExperimentSetup>(file, adjust, std::move(context)));
  opened.network()->to(opened.setup_->context().device);
  opened.network()->eval();
  return opened;
}

Experiment::Experiment(std::unique_ptr<ExperimentSetup> setup) : setup_(std::move(setup)) {}
Experiment::Experiment(Experiment&&) noexcept = default;
Experiment& Experiment::operator=(Experiment&&) noexcept = default;
Experiment::~Experiment() = default;

Description Experiment::train(const TrainingRunOptions& options) {
  const torch::NoGradGuard no_autograd;
  return run_training(*setup_, options);
}

Description Experiment::test() {
  const torch::NoGradGuard no_autograd;
  if (!config().tree().contains("data")) {
    throw Error(setup_->file().string(),
                " does not say what data it is for; give a --config that does");
  }
  RunChannel channel(setup_->context());
  Loader& samples = setup_->data().test();
  if (channel.ranks().size() > 1) {
    channel.expect_agreement("model", state_hash(weight_entries(*network())));
    channel.expect_agreement("data", DataListing::digest_of(setup_->data().test_listing().text()));
  }
  expect_known_classes(*setup_, samples.dataset());
  const Metrics metrics = setup_->evaluate(samples, "test", channel);
  if (metrics.samples < samples.samples()) {
    throw RunError("the test was stopped after ", metrics.samples, " of ", samples.samples(),
                   " samples");
  }
  const int64_t classes = std::ssize(samples.dataset().classes()),
                scores = std::ssize(metrics.class_accuracy);
  if (setup_->classes().empty() && classes > 0 && classes != scores) {
    warn_once(concat("the model names no classes, so its ", scores,
                     " scores are matched in order to ", "the data's ", classes,
                     "; give the data a class, even an empty one, for each"));
  }
  Description result = setup_->test_result(metrics);
  int64_t done = 0;
  RelayedBatches watched(samples, [&](const Batch& batch) {
    if (channel.stopping()) throw RunError("the test was stopped while it counted operations");
    channel.progress(
        {"counting operations", "samples", done += batch.labels.size(0), samples.samples()});
  });
  result["cost"] = trainer().cost(watched);
  return result;
}

Description Experiment::predict(const std::filesystem::path& file) {
  const torch::NoGradGuard no_autograd;
  return predict_file(*setup_, file);
}

Description Experiment::export_c(const std::filesystem::path& folder,
                                 const ExportOptions& options) {
  const torch::NoGradGuard no_autograd;
  return export_model(*setup_, folder, options);
}

const Config& Experiment::config() const { return setup_->config(); }
const Description& Experiment::conventions() const { return setup_->conventions(); }
const std::shared_ptr<Module>& Experiment::network() const { return setup_->network(); }
Trainer& Experiment::trainer() const { return setup_->trainer(); }

std::shared_ptr<Loader> open_loader(const Config& config, Split split,
                                    const std::filesystem::path& root) {
  const auto data = std::make_shared<ExperimentData>(config, root);
  return {data, split == Split::train ? &data->training() : &data->test()};
}

}  // namespace snn
