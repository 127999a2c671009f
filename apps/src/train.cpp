#include "training_run.h"

namespace snn::app {
namespace {

class TrainCommand : public TrainingCommand {
 public:
  Description run(const Common& common) override {
    const Config config = common.load_config(config_name_);
    if (experiment_options(config).finetune()) {
      throw Error(config.source().string(), " is for `snn finetune CONFIG --from CHECKPOINT`");
    }
    const auto network = build_network(config);
    network->to(common.device());
    Data data(config, common);
    return train(Experiment(config, network, data.training().dataset().classes()), data, common);
  }
};

SNN_COMMAND(TrainCommand, "train", "Train a network from a config, and test it",
            "snn train fashion_mlp\n"
            "snn train my.yaml --data ~/datasets --out runs/mine --set optimizer.lr=0.002\n"
            "snn train my.yaml --out runs/mine --resume --checkpoint-every 500");

}  // namespace
}  // namespace snn::app
