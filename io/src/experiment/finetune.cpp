#include "experiment/finetune.h"

#include <torch/utils.h>

#include "experiment/class_names.h"
#include "experiment/new_classes.h"
#include "local/rule_math.h"
#include "snn/core/sequential.h"
#include "snn/modules/norm.h"

namespace snn {
namespace {

// With the neurons that it feeds, for the sake of local rules, but without their norm.
void thaw_last_connection(Module& network) {
  const ConnectionLayer link = find_connection(network, {});
  freeze(*link.ptr(), false);
  if (Module* cells = detail::neighbours(network, *link, is_population).target) {
    freeze(*cells, false);
    if (BatchNorm& norm = cells->as<NeuronImpl>()->norm) freeze(*norm);
  }
}

// A copy of the kept layers of `source`, followed by the new head.
std::shared_ptr<Module> graft(const Module& source, const FinetuneOptions& options) {
  auto network = std::dynamic_pointer_cast<Module>(source.clone());
  freeze(*network, options.freeze().value_or(!options.head().empty() || options.new_classes()));
  if (const auto& cut = options.cut()) {
    const auto chain = std::dynamic_pointer_cast<SequentialImpl>(network);
    try {
      if (!chain) throw Error("only a Sequential can be cut");
      network = chain->up_to(*cut);
    } catch (const Error& error) {
      throw OptionError({"cut"}, error.what());
    }
  }
  if (options.head().empty()) {
    if (options.new_classes() && !options.freeze()) thaw_last_connection(*network);
    return network;
  }
  auto chain = std::dynamic_pointer_cast<SequentialImpl>(network);
  if (!options.cut()) {  // a new container, so that the head is outside the frozen one
    chain = std::make_shared<SequentialImpl>();
    chain->push_back("backbone", network);
  }
  try {
    chain->push_back("head", Sequential(SequentialOptions().layers(options.head())));
  } catch (OptionError& error) {
    if (error.path.empty()) error.path.emplace_back();
    error.path[0] = "head";
    throw OptionError(error.path, error.problem);
  }
  return chain;
}

// The config's loss and readout are for the new head, not for the model that it replaces.
Config without_readout(Config config) {
  config.set("loss=null");
  config.set("train={}");
  return config;
}

FinetuneOptions finetune_options(const Config& config) {
  return experiment_options(config).finetune().value_or(FinetuneOptions());
}

// The accuracy or, for numbers, r2.
std::pair<std::string, double> headline(const Metrics& metrics) {
  return std::isnan(metrics.accuracy) ? std::pair("r2", metrics.r2.value_or(NAN))
                                      : std::pair("accuracy", metrics.accuracy);
}

// A model whose outputs do not suit the new task scores chance.
std::pair<std::string, double> result_before(const ExperimentSetup& original, Loader& test,
                                             RunChannel& channel) {
  const Dataset& data = test.dataset();
  const auto classes = std::ssize(data.classes());
  test.rewind();
  const int64_t scores = original.trainer().predict_batch({.input = test.next()->input}).size(1);
  if (data.task().numbers && original.task().outputs != data.task().outputs)
    return {"r2_before", 0};
  const bool by_name = ClassMatch(data, original.classes()).labels.defined();
  if (!data.task().numbers && (original.task().numbers || (!by_name && scores < classes)))
    return {"accuracy_before", 1.0 / classes};
  const auto [name, value] = headline(original.evaluate(test, "test before", channel));
  return {name + "_before", value};
}

// A norm's own momentum would remember only the last few steps. A momentum of 2 / (n + 1) at step n
// makes the statistics a mean over all steps, weighted in proportion to n.
void re_estimate_norms(ExperimentSetup& tuned, const RunChannel& channel) {
  const int64_t samples = finetune_options(tuned.config()).adapt_norms();
  if (samples == 0) return;
  Loader& training = tuned.data().training();
  channel.progress({"adapting norms", "samples", 0, samples});
  adapt_norms(*tuned.network());
  std::vector<std::pair<BatchNormOptions*, double>> momenta;
  for (const auto& [path, module] : spiking_modules(*tuned.network())) {
    auto* norm = dynamic_cast<BatchNormImpl*>(module);
    if (norm) momenta.emplace_back(&norm->options, norm->options.momentum());
  }
  for (int64_t done = 0, steps = 0; done < samples;) {
    const auto batch = training.next();
    if (!batch) continue;
    steps += batch->input.size(0);
    for (const auto& [options, own] : momenta)
      options->momentum(2.0 / static_cast<double>(steps + 1));
    tuned.trainer().predict_batch(*batch, done);
    done += batch->labels.size(0);
    channel.progress({"adapting norms", "samples", done, samples});
  }
  for (const auto& [options, own] : momenta) options->momentum(own);
  adapt_norms(*tuned.network(), false);
  training.rewind();
}

}  // namespace

std::unique_ptr<ExperimentSetup> set_up_finetuning(const Config& config,
                                                   const std::filesystem::path& from,
                                                   const RunContext& context) {
  const FinetuneOptions options = finetune_options(config);
  auto original = std::make_unique<ExperimentSetup>(
      from,
      [&](const Config& saved) { return saved.tree().empty() ? without_readout(config) : saved; },
      context);
  torch::manual_seed(experiment_options(config).seed());
  const auto network = config.read("finetune", [&](const Description& /*tree*/) {
    return graft(*original->network(), options);
  });
  original->network()->to(context.device);
  auto tuned = std::make_unique<ExperimentSetup>(
      config, network, context, original->fitted(),
      options.new_classes() ? classes_to_keep(*original) : std::vector<std::string>());
  if (options.head().empty() && !options.new_classes() &&
      ClassMatch(tuned->data().training().dataset(), original->classes()).labels.defined()) {
    warn_once(
        concat("the data has fewer classes than ", from.string(), " or another order, and ",
               "its outputs will be retrained in the data's order; to keep them, add an empty ",
               "folder for each missing class"));
  }
  tuned->original = std::move(original);
  if (options.new_classes() && options.head().empty()) grow_head(*tuned);
  return tuned;
}

void prepare_finetuning(ExperimentSetup& tuned, const RunChannel& channel) {
  re_estimate_norms(tuned, channel);
  if (finetune_options(tuned.config()).new_classes()) recall_old_classes(tuned, channel);
}

Description compare_with_original(ExperimentSetup& tuned, const Metrics& metrics,
                                  const std::vector<double>& noise_levels, RunChannel& channel) {
  const ExperimentSetup& original = *tuned.original;
  Description result = Description::object();
  if (finetune_options(tuned.config()).new_classes()) {
    result = compare_old_and_new(tuned, metrics, channel);
  } else {
    const auto [name, before] = result_before(original, tuned.data().test(), channel);
    result[name] = before;
  }
  for (const double level : noise_levels) {
    const auto noisy = tuned.data().noisy_test(level);
    result["sweep"].push_back({{"noise", level},
                               {"accuracy_before", result_before(original, *noisy, channel).second},
                               {"accuracy", tuned.evaluate(*noisy, "sweep", channel).accuracy}});
  }
  return result;
}

}  // namespace snn
