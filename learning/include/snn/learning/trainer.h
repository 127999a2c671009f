#pragma once

#include "snn/core/communicator.h"
#include "snn/learning/batches.h"
#include "snn/learning/loss.h"
#include "snn/learning/rule.h"
#include "snn/learning/schedule.h"

namespace snn {

/// A further term of the loss in training, on the output of any member: a "RatePenalty", or a loss
/// against the same labels.
struct ExtraLoss {
  std::string output;
  std::shared_ptr<Criterion> loss;
  double weight = 1;
};

/// How a network learns. A rule that fills gradients needs a loss and an optimiser.
struct Recipe {
  std::vector<std::shared_ptr<Rule>> rules = {};
  std::shared_ptr<Criterion> loss = nullptr;
  std::shared_ptr<Optimizer> optimizer = nullptr;
  std::shared_ptr<Schedule> schedule = nullptr;
  /// Data-parallel ranks: each has the same network and data, and takes a shard of every batch.
  /// They average their gradients and their local rules' changes, and all call `fit` and
  /// `evaluate`.
  std::shared_ptr<Communicator> ranks = Communicator::single();
  std::vector<ExtraLoss> extra_losses = {};
};

struct TrainerOptions : Options<TrainerOptions> {
  Option<int64_t> epochs{this, "epochs", 1, "passes over the training data", at_least(0)};
  Optional<int64_t> truncate{this, "truncate", unset,
                             "truncated BPTT: steps in each segment; by default the whole sample",
                             at_least(1)};
  Optional<double> clip_norm{this, "clip_norm", unset, "limit on the gradients' joint L2 norm",
                             above(0)};
  Optional<double> clip_value{this, "clip_value", unset, "limit on each element of a gradient",
                              above(0)};
  Optional<int64_t> patience{this, "patience", unset,
                             "stop early after this many epochs without a better validation result",
                             at_least(1)};
  Option<int64_t> warmup{this, "warmup", 0,
                         "batches over which the learning rate rises linearly to its value",
                         at_least(0)};
  Option<std::string> schedule_every{this, "schedule_every", "epoch", "when the schedule steps",
                                     one_of({"epoch", "batch"})};
  Option<std::string> readout{
      this, "readout", "direct",
      "a class is one output, a group of neighbouring outputs, or the outputs that responded most "
      "to it in training",
      one_of({"direct", "groups", "assigned"})};
  Option<double> assign_memory{
      this, "assign_memory", 10000,
      "time constant, in training samples, of the responses that the assigned readout averages",
      above(0)};
  Optional<int64_t> classes{this, "classes", unset,
                            "number of classes; by default that of the outputs",
                            between(1, 1 << 14)};
  Option<bool> sync_norms{this, "sync_norms", false,
                          "data-parallel ranks take batch-norm statistics over the whole batch, "
                          "not each over its shard"};
};

/// The results of a pass over some data.
struct Metrics {
  int64_t samples = 0;
  /// Unset without a loss.
  std::optional<double> loss;
  /// Top-1 and top-5, from 0 to 1; NaN for regression targets. With a label for each step, all
  /// figures are over the steps that count.
  double accuracy = 0, top5 = 0;
  double seconds = 0;
  /// Counts `[true class, predicted class]`; undefined for regression targets.
  Tensor confusion;
  /// Spikes per neuron and step, by the path of each spiking layer.
  std::vector<std::pair<std::string, double>> firing;
  /// The accuracy within each class; NaN for one without samples.
  std::vector<double> class_accuracy = {};
  /// For regression targets: the mean squared error in their units, and 1 - mse / variance,
  /// averaged over the outputs.
  std::optional<double> mse = {}, r2 = {};
  /// For independent labels of 0 and 1: the share that is predicted on the right side of 1/2.
  std::optional<double> label_accuracy = {};
  /// The steps that count, if each has a label; otherwise 0.
  int64_t steps = 0;

  /// All but the figures of single classes, and without the accuracies for regression targets.
  Description describe() const;
};

class MetricsAccumulator;
class Readout;

/// Trains and evaluates a network with any rules. With the network, the recipe and the training
/// data's position, its own state resumes a run exactly, after any batch.
class Trainer : public Stateful {
 public:
  using Callback = std::function<void(Trainer&)>;

  Trainer(std::shared_ptr<Module> network, Recipe recipe, const TrainerOptions& options = {});
  ~Trainer() override;

  /// Calls back after each training batch, or after each epoch and its validation.
  void on_batch(Callback callback) { batch_callbacks_.push_back(std::move(callback)); }
  void on_epoch(Callback callback) { epoch_callbacks_.push_back(std::move(callback)); }
  /// From a callback: makes `fit` return.
  void stop() { stopping_ = true; }

  /// Trains until it has `finished`, and returns false if it was stopped before. A loss that is not
  /// finite throws a `RunError` before the optimiser steps.
  bool fit(BatchSource& training, BatchSource* validation = nullptr);

  /// One pass in eval mode, with the same noise each time. `after_batch` gets the number of samples
  /// so far, and may return false to end the pass.
  Metrics evaluate(BatchSource& data, const std::function<bool(int64_t)>& after_batch = {});
  /// The scores `[B, classes]` for inputs `[T, B, ...]`, with the noise that `evaluate` gives the
  /// samples from `first` on.
  Tensor predict(const Tensor& input, int64_t first = 0);

  /// The same for a batch that may be padded, whose labels are not read. If it is `per_step`, the
  /// scores are `[B, T, classes]`. For regression they are the predicted numbers.
  Tensor predict_batch(const Batch& batch, int64_t first = 0);

  /// What a sample of `data` costs in eval mode, as NeuroBench counts it; docs/training.md has the
  /// keys.
  Description cost(BatchSource& data);

  /// Whether `epochs` are done, or `patience` has run out.
  bool finished() const;
  /// The last of the epochs with the best validation result, or else training result: the highest
  /// accuracy or, without one, the lowest loss. 0 before the first.
  int64_t best_epoch() const;

  /// The numbers of finished epochs and batches.
  int64_t epochs() const { return std::ssize(history_); }
  int64_t batches() const { return batches_; }
  /// The present epoch so far.
  Metrics running() const;
  /// For each finished epoch: `epoch`, `batches`, Unix `time`, `lr`, `train` and `validation`.
  const Description& history() const { return history_; }

  Module& network() const { return *network_; }
  const Recipe& recipe() const { return recipe_; }
  const TrainerOptions options;

 private:
  void train_batch(const Batch& given, int64_t least_to_split);
  void finish_epoch(BatchSource* validation);
  void notify(const std::vector<Callback>& callbacks);
  Tensor infer(const Tensor& input, const Tensor& lengths, int64_t first);

  std::shared_ptr<Module> network_;
  Recipe recipe_;
  std::unique_ptr<Readout> readout_;
  std::unique_ptr<MetricsAccumulator> epoch_;
  std::vector<Callback> batch_callbacks_, epoch_callbacks_;
  Description history_ = Description::array();
  int64_t batches_ = 0, samples_ = 0;
  bool stopping_ = false, recipe_checked_ = false;
  const BatchSource* in_mid_epoch_ = nullptr;
};

}  // namespace snn
