#pragma once

#include "experiment.h"
#include "run_folder.h"

namespace snn::app {

/// What `train` and `finetune` share: their flags, and a run from start or resumption to its test.
class TrainingCommand : public Command {
 public:
  std::vector<Flag> flags() override;
  void print(const Description& result, std::ostream& out) const override;

 protected:
  /// Trains, saves and tests. `prepare` is called first unless the run resumes, and `after_test`
  /// may add to the result while the network has its final weights.
  Description train(const Experiment& experiment, Data& data, const Common& common,
                    const std::function<void()>& prepare = {},
                    const std::function<void(Description& result)>& after_test = {}) const;

  std::string config_name_;

 private:
  bool resume_ = false, overwrite_ = false, profile_ = false;
  std::optional<int64_t> stop_after_, checkpoint_every_;
};

}  // namespace snn::app
