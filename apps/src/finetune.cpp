#include <torch/utils.h>

#include "console.h"
#include "files/text.h"
#include "snn/core/sequential.h"
#include "snn/modules/norm.h"
#include "training_run.h"

namespace snn::app {
namespace {

// A copy of the kept layers of `source`, and then the new head.
std::shared_ptr<Module> graft(const Module& source, const FinetuneOptions& options) {
  auto network = std::dynamic_pointer_cast<Module>(source.clone());
  freeze(*network, options.freeze().value_or(!options.head().empty()));
  if (const auto& cut = options.cut()) {
    const auto chain = std::dynamic_pointer_cast<SequentialImpl>(network);
    try {
      if (!chain) throw Error("only a Sequential can be cut");
      network = chain->up_to(*cut);
    } catch (const Error& error) {
      throw OptionError({"cut"}, error.what());
    }
  }
  if (options.head().empty()) return network;
  auto chain = std::dynamic_pointer_cast<SequentialImpl>(network);
  if (!options.cut()) {  // a chain of its own, which is not frozen as a whole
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

// Runs unlabelled samples through the network while its norms follow their statistics. Their own
// momentum would remember only the last few steps; 2 / n weighs step n of all in proportion to n.
void re_estimate_norms(const Experiment& experiment, Loader& training, int64_t samples) {
  Progress progress("adapting norms", "samples", samples);
  adapt_norms(*experiment.network());
  std::vector<std::pair<BatchNormOptions*, double>> momenta;
  for (const auto& [path, module] : spiking_modules(*experiment.network())) {
    auto* norm = dynamic_cast<BatchNormImpl*>(module);
    if (norm) momenta.emplace_back(&norm->options, norm->options.momentum());
  }
  for (int64_t done = 0, steps = 0; done < samples;) {
    const auto batch = training.next();
    if (!batch) continue;
    steps += batch->input.size(0);
    for (const auto& [options, own] : momenta)
      options->momentum(2.0 / static_cast<double>(steps + 1));
    experiment.trainer().predict(batch->input, done);
    progress.update(done += batch->labels.size(0));
  }
  for (const auto& [options, own] : momenta) options->momentum(own);
  adapt_norms(*experiment.network(), false);
  training.rewind();
}

std::vector<double> parse_levels(const std::string& list) {
  std::vector<double> levels;
  std::istringstream items(list);
  for (std::string item; std::getline(items, item, ',');) {
    const auto level = parse_number(trim(item));
    if (!level || *level < 0 || *level > 100) {
      throw Error("--sweep-noise: expected levels such as 0,0.2,0.4, got '", item, "'");
    }
    levels.push_back(*level);
  }
  return levels;
}

class FinetuneCommand : public TrainingCommand {
 public:
  std::vector<Flag> flags() override {
    auto all = TrainingCommand::flags();
    all.push_back({"--from", &from_, "the model to start from (required)"});
    all.push_back({"--sweep-noise", &sweep_, "also test before and after at these noise levels"});
    return all;
  }

  Description run(const Common& common) override {
    if (from_.empty()) throw Error("--from is required: the checkpoint or model to start from");
    const auto levels = parse_levels(sweep_);
    const Config config = common.load_config(config_name_);
    const ExperimentOptions options = experiment_options(config);
    const FinetuneOptions finetune = options.finetune().value_or(FinetuneOptions());
    const Experiment source = Experiment::open(from_, [&](const Config& saved) {
      return saved.tree().empty() ? without_readout(config) : saved;
    });
    torch::manual_seed(options.seed());
    const auto network = config.read("finetune", [&](const Description& /*tree*/) {
      return graft(*source.network(), finetune);
    });
    source.network()->to(common.device());
    network->to(common.device());
    Data data(config, common);
    const Experiment tuned(config, network, data.training().dataset().classes());

    const auto prepare = [&] {
      if (finetune.adapt_norms() > 0)
        re_estimate_norms(tuned, data.training(), finetune.adapt_norms());
    };
    return train(tuned, data, common, prepare, [&](Description& result) {
      result["accuracy_before"] = accuracy_before(source, data.test());
      for (const double level : levels) {
        const auto noisy = data.noisy_test(level);
        result["sweep"].push_back({{"noise", level},
                                   {"accuracy_before", accuracy_before(source, *noisy)},
                                   {"accuracy", tuned.evaluate(*noisy, "sweep").accuracy}});
      }
    });
  }

 private:
  // The config's loss and readout are for the new head, not for the model that it replaces.
  static Config without_readout(Config config) {
    config.set("loss=null");
    config.set("train={}");
    return config;
  }

  // A model with too few outputs for the new classes can only guess.
  static double accuracy_before(const Experiment& source, Loader& test) {
    const auto classes = std::ssize(test.dataset().classes());
    test.rewind();
    if (source.trainer().predict(test.next()->input).size(1) < classes) return 1.0 / classes;
    return source.evaluate(test, "test before").accuracy;
  }

  std::string from_, sweep_;
};

SNN_COMMAND(
    FinetuneCommand, "finetune", "Cut a saved model, give it a new head, and train that",
    "snn finetune finetune_head --from runs/nmnist_backbone/best.pt\n"
    "snn finetune finetune_rstdp --from runs/nmnist_backbone/best.pt --sweep-noise 0,0.2,0.4");

}  // namespace
}  // namespace snn::app
