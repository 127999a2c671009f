#include "snn/learning/trainer.h"

#include <c10/util/ScopeExit.h>
#include <torch/types.h>

#include <chrono>

#include "activity_meter.h"
#include "internals.h"
#include "metrics.h"
#include "padding.h"
#include "recipe_checks.h"
#include "snn/learning/local_rule.h"
#include "snn/learning/quantize.h"
#include "snn/learning/replay.h"
#include "training_step.h"

namespace snn {
namespace {

using WallClock = std::chrono::steady_clock;

double seconds_since(WallClock::time_point start) {
  return std::chrono::duration<double>(WallClock::now() - start).count();
}

// Without what `padding` has seen after the ends of samples.
std::vector<std::pair<std::string, double>> firing_of(Module& network,
                                                      const std::optional<ActivityMeter>& padding) {
  std::vector<std::pair<std::string, double>> firing;
  for (const auto& [path, module] : spiking_modules(network)) {
    if (!module->spiking()) continue;
    const auto all = module->activity();
    const auto extra = padding ? padding->of(*module) : ActivityMeter::Counts();
    if (all.neuron_steps == 0) continue;
    firing.emplace_back(path, (static_cast<double>(all.spikes) - extra.padded_active) /
                                  (static_cast<double>(all.neuron_steps) - extra.padded_outputs));
  }
  return firing;
}

void check_truncation(Module& network) {
  for (const auto& [path, module] : spiking_modules(network)) {
    if (!Internals::needs_whole_sequence(*module)) continue;
    throw Error("'", path, "' needs the whole sequence, which 'truncate' cuts up; remove that, or ",
                "use a norm without over_time");
  }
}

// How good an epoch of the history was.
double merit_of(const Description& epoch) {
  const Description& result =
      epoch.contains("validation") ? epoch["validation"] : epoch.at("train");
  return result.contains("accuracy") ? result["accuracy"].get<double>()
                                     : -result.value("loss", 0.0);
}

// Lowers the learning rate for one batch of the warm-up, until the result is destroyed.
auto warming_up(Optimizer* optimizer, int64_t batch, int64_t warmup) {
  const bool warm = optimizer == nullptr || batch >= warmup;
  const double lr = warm ? 0 : optimizer->lr();
  if (!warm) optimizer->set_lr(lr * static_cast<double>(batch + 1) / static_cast<double>(warmup));
  return c10::make_scope_exit([=] {
    if (!warm) optimizer->set_lr(lr);
  });
}

// Clears a network's activity. On a GPU, it counts spikes only until the result is destroyed,
// unless it had been asked to count before.
auto counting_spikes(Module& network) {
  std::vector<std::pair<Module*, bool>> asked;
  for (const auto& [path, module] : spiking_modules(network))
    asked.emplace_back(module, Internals::counts_on_gpu(*module));
  network.clear_activity();
  for (const auto& [module, on] : asked)
    Internals::counts_on_gpu(*module) = on || module->spiking();
  return c10::make_scope_exit([asked] {
    for (const auto& [module, on] : asked) Internals::counts_on_gpu(*module) = on;
  });
}

// Puts a network into eval mode. The result restores each module's mode when it is destroyed.
auto evaluating(Module& network) {
  std::vector<std::pair<torch::nn::Module*, bool>> modes = {{&network, network.is_training()}};
  for (const auto& module : network.modules(false)) {
    modes.emplace_back(module.get(), module->is_training());
  }
  network.eval();
  network.reset_state();
  return c10::make_scope_exit([modes = std::move(modes)] {
    for (const auto& [module, training] : modes) module->train(training);
  });
}

// Adds a batch to the metrics. Returns the evidence of all ranks; undefined for regression targets.
Tensor score_batch(MetricsAccumulator& metrics, const Readout& readout, const BatchShard& shard,
                   const Tensor& output, const Labels& labels, std::optional<double> loss) {
  if (!labels.classify(output)) {
    if (!loss) {
      throw Error("the labels are floating-point targets, not classes, and there is no loss to ",
                  "measure them by; give integer classes, or a loss such as MSE");
    }
    metrics.add_regression(labels, *loss);
    const Tensor targets = labels.values(output);
    const int64_t outputs = output[0][0].numel();
    if (Shape(targets.sizes().slice(1)).numel() != outputs) return {};  // a loss of one's own
    // A single binary output has the scores of two classes.
    const Tensor predictions = readout.evidence(output, labels, shard);
    if (predictions.size(1) != outputs && !readout.binary()) return {};
    metrics.add_errors(predictions.slice(1, -outputs), targets, readout.binary());
    return {};
  }
  readout.check(output);
  const Tensor evidence = readout.evidence(output, labels, shard);
  metrics.add(readout.scores(evidence), labels, loss);
  return evidence;
}

// The memory among the rules, if there is one and it is switched on.
Replay* replay_of(const Recipe& recipe) {
  for (const auto& rule : recipe.rules) {
    if (auto* replay = dynamic_cast<Replay*>(rule.get()); replay && replay->learning())
      return replay;
  }
  return nullptr;
}

// Keeps a JSON list in checkpoints, as the bytes of its text.
StateEntry list_entry(const std::string& name, Description& list) {
  const auto parse = [](const Tensor& value) {
    const Tensor bytes = value.to(at::kCPU, at::kByte).contiguous();
    const auto* text = bytes.const_data_ptr<uint8_t>();
    return Description::parse(text, text + bytes.numel(), nullptr, false);
  };
  return {name, Lifetime::progress,
          [&list] {
            std::string text = list.dump();
            return at::from_blob(text.data(), {std::ssize(text)}, at::kByte).clone();
          },
          [&list, parse](const Tensor& value) { list = parse(value); },
          [parse](const Tensor& value) -> std::string {
            return parse(value).is_array() ? "" : "expected the text of a JSON list";
          }};
}

}  // namespace

Trainer::Trainer(std::shared_ptr<Module> network, Recipe recipe, const TrainerOptions& given)
    : options(given),
      network_(std::move(network)),
      recipe_(std::move(recipe)),
      epoch_(std::make_unique<MetricsAccumulator>()) {
  options.validate();
  if (!network_ || !recipe_.ranks || std::ranges::count(recipe_.rules, nullptr)) {
    throw Error("the Trainer's network, ranks or one of its rules is null; build it first");
  }
  if (const auto& schedule = recipe_.schedule) {
    const auto scheduled = schedule->optimizer_.lock();
    if (!scheduled || (recipe_.optimizer && *scheduled != recipe_.optimizer.get())) {
      throw Error("the recipe's schedule belongs to another optimizer; build one for this one");
    }
  }
  for (const auto& rule : recipe_.rules) {
    if (rule->fills_gradients() && !(recipe_.loss && recipe_.optimizer)) {
      throw Error("a rule that fills gradients, as BPTT does, needs a loss and an optimizer");
    }
  }
  check_rules_agree(recipe_, options);
  for (const ExtraLoss& extra : recipe_.extra_losses) {
    if (!extra.loss || !recipe_.loss || !std::isfinite(extra.weight)) {
      throw Error(
          "an extra loss needs a criterion and a finite weight, and the recipe a main loss");
    }
    find_module(*network_, extra.output);
  }
  if (options.warmup() > 0 && !recipe_.optimizer) {
    throw OptionError({"warmup"}, "acts on the rate of an optimizer, and there is none");
  }
  readout_ = std::make_unique<Readout>(*network_, options, recipe_.loss.get(), *this);
  epoch_->declare_in(*this);
  declare("batches", batches_);
  declare("samples", samples_);
  declare(list_entry("history", history_));
}

Trainer::~Trainer() = default;

bool Trainer::fit(BatchSource& training, BatchSource* validation) {
  const torch::NoGradGuard no_autograd;
  network_->train();
  network_->reset_state();
  recipe_checked_ = false;
  const bool meant_to_learn = !recipe_.rules.empty() || recipe_.optimizer;
  auto untrained =
      meant_to_learn && batches_ == 0 ? std::optional(weight_norms(*network_)) : std::nullopt;
  for (stopping_ = false; !stopping_ && !finished();) {
    const auto start = WallClock::now();
    const int64_t least = least_to_split(*network_, *recipe_.ranks, options.sync_norms());
    if (const auto batch = training.next_share(*recipe_.ranks, least)) {
      train_batch(*batch, least);
      epoch_->seconds += seconds_since(start);
      const auto done = c10::make_scope_exit([this] { in_mid_epoch_ = nullptr; });
      in_mid_epoch_ = &training;
      notify(batch_callbacks_);
    } else {
      const auto queued = WallClock::now();
      wait_for(network_->placement().device);  // for the last step of the optimiser
      if (network_->placement().device.is_cuda()) epoch_->seconds += seconds_since(queued);
      if (untrained && *std::exchange(untrained, {}) == weight_norms(*network_)) {
        warn_once(
            "no weight changed in the first epoch; check that the recipe has a rule, that it and "
            "the optimizer were built on this network, and that they get a reward or a target");
      }
      finish_epoch(validation);
      notify(epoch_callbacks_);
    }
  }
  return finished();
}

bool Trainer::finished() const {
  if (epochs() >= options.epochs()) return true;
  if (!options.patience() || history_.empty()) return false;
  const auto first_best = std::ranges::max_element(history_, {}, merit_of);
  return history_.end() - first_best > *options.patience();
}

int64_t Trainer::best_epoch() const {
  const auto worse = [](const auto& a, const auto& b) { return merit_of(a) < merit_of(b); };
  return history_.rend() - std::max_element(history_.rbegin(), history_.rend(), worse);
}

void Trainer::train_batch(const Batch& given, int64_t least_to_split) {
  Replay* const replay = replay_of(recipe_);
  if (replay) set_sample(*network_, samples_);
  const Batch batch = replay ? replay->mix(given) : given;
  const Labels labels(batch, {recipe_.ranks->rank(), recipe_.ranks->size(), least_to_split});
  BatchShard shard(*recipe_.ranks, labels.size(), least_to_split);
  const bool synced = options.sync_norms() && shard.split();
  if (synced) sync_norms(*network_, recipe_.ranks);
  const auto unsync = c10::make_scope_exit([&] {
    if (synced) sync_norms(*network_, nullptr);
  });
  const bool local_rules = std::ranges::any_of(recipe_.rules, [](const auto& rule) {
    return !rule->fills_gradients() && !dynamic_cast<const Quantize*>(rule.get());
  });
  const int64_t steps = batch.input.size(0), window = options.truncate().value_or(steps);
  const Tensor lengths = labels.lengths(shard), input = without_padding(batch.input, lengths);
  if (lengths.defined() && local_rules) refuse_padding("a local rule would learn from it");
  if (lengths.defined() && window < steps && !labels.per_step()) {
    refuse_padding("'truncate' gives a loss to each segment");
  }
  if (window < steps) check_truncation(*network_);
  const PaddedRun padded(*network_, lengths);
  std::optional warmup = warming_up(recipe_.optimizer.get(), batches_, options.warmup());
  shard.remember(*network_, local_rules);
  set_sample(*network_, samples_ + shard.first());
  if (recipe_.optimizer) recipe_.optimizer->zero_grad();
  Tensor classes;
  if (labels.classes().defined() && !labels.per_step()) {
    classes = shard.of(labels.classes(), 0);
  } else if (local_rules) {
    warn_once(
        "the labels are regression targets or those of steps, so a rule that learns from classes "
        "gets none; "
        "give an integer class for each sample if you use one");
  }
  for (const auto& rule : recipe_.rules) {
    // A local rule checks their range on the host, and then uploads them itself.
    const bool as_they_are = !classes.defined() || dynamic_cast<const LocalRule*>(rule.get());
    rule->set_target(as_they_are ? classes : upload(classes, network_->placement().device));
  }

  const bool clipped = options.clip_norm() || options.clip_value();
  std::vector<Tensor> outputs;
  std::optional<double> loss;
  bool backpropagated = false;
  for (int64_t first = 0; first < steps; first += window) {
    TrainingStep step(replay ? replay->head() : *network_, *readout_, recipe_.extra_losses,
                      clipped ? nullptr : recipe_.optimizer.get(), shard, labels, input, first,
                      std::min(window, steps - first));
    for (const auto& rule : recipe_.rules) rule->learn(step);
    backpropagated |= step.gave_gradient;
    outputs.push_back(step.output());
    if (recipe_.loss) loss = loss.value_or(0) + step.loss();
  }
  network_->reset_state();
  if (loss && !std::isfinite(*loss)) {
    throw RunError("the loss became ", std::isnan(*loss) ? "NaN" : "infinite", " in batch ",
                   batches_ + 1, "; lower the learning rate, or clip the gradients");
  }

  shard.average_changes();
  const Tensor output = outputs.size() == 1 ? outputs[0] : at::cat(outputs);
  const Labels own = replay ? Labels(given) : labels;  // replayed samples are not scored
  const Tensor evidence = score_batch(*epoch_, *readout_, shard,
                                      replay ? output.narrow(1, 0, own.size()) : output, own, loss);
  if (evidence.defined()) readout_->observe(evidence, own.classes());
  if (!std::exchange(recipe_checked_, true)) check_recipe(*network_, recipe_, options, own.size());
  if (const auto& optimizer = recipe_.optimizer) {
    if (backpropagated) shard.average_gradients(optimizer->parameters());
    if (options.clip_value()) clip_grad_value(optimizer->parameters(), *options.clip_value());
    if (options.clip_norm()) clip_grad_norm(optimizer->parameters(), *options.clip_norm());
    optimizer->step();
  }
  warmup.reset();
  if (recipe_.schedule && options.schedule_every() == "batch") recipe_.schedule->step();
  samples_ += own.size();
  ++batches_;
}

void Trainer::finish_epoch(BatchSource* validation) {
  if (running().samples == 0) throw Error("the training data has no samples; give it some");
  Description record = {{"epoch", epochs() + 1}, {"batches", batches_}};
  record["time"] =
      std::chrono::duration<double>(std::chrono::system_clock::now().time_since_epoch()).count();
  if (recipe_.optimizer) record["lr"] = recipe_.optimizer->lr();
  record["train"] = running().describe();
  if (validation) record["validation"] = evaluate(*validation).describe();
  if (recipe_.schedule && options.schedule_every() == "epoch") recipe_.schedule->step();
  history_.push_back(std::move(record));
  *epoch_ = {};
}

void Trainer::notify(const std::vector<Callback>& callbacks) {
  const bool was_training = network_->is_training();
  for (const auto& callback : callbacks) callback(*this);
  if (callbacks.empty() || stopping_) return;
  network_->reset_state();  // a callback may have run it
  if (was_training && !network_->is_training()) {
    warn_once(
        "a callback left the network in eval mode, where it learns nothing; call train() again");
  }
}

Metrics Trainer::running() const { return epoch_->metrics(); }

Metrics Trainer::evaluate(BatchSource& data, const std::function<bool(int64_t)>& after_batch) {
  if (&data == in_mid_epoch_) {
    throw Error("evaluating the training data would start its epoch again; do that in on_epoch, ",
                "or use a second loader");
  }
  readout_->expect_assigned();
  const auto restore_modes = evaluating(*network_);
  const auto stop_counting = counting_spikes(*network_);
  wait_for(network_->placement().device);
  const auto start = WallClock::now();
  data.rewind();
  MetricsAccumulator pass;
  std::optional<ActivityMeter> padding;
  int64_t done = 0;
  while (const auto batch = data.next_share(*recipe_.ranks, 1)) {
    const Labels labels(*batch, {recipe_.ranks->rank(), recipe_.ranks->size()});
    const BatchShard shard(*recipe_.ranks, labels.size());
    const Tensor lengths = labels.lengths(shard);
    if (lengths.defined() && !padding) padding.emplace(*network_, /*operations=*/false);
    if (padding) padding->expect(lengths);
    const Tensor output = infer(batch->input, lengths, done + shard.first());
    std::optional<double> loss;
    if (recipe_.loss) loss = shard.mean(readout_->loss(output, labels, shard).value.item<double>());
    score_batch(pass, *readout_, shard, output, labels, loss);
    done += labels.size();
    if (after_batch && !after_batch(done)) break;
  }
  if (done == 0) throw Error("the data has no samples, so there is nothing to measure");
  pass.seconds = seconds_since(start);
  Metrics metrics = pass.metrics();
  metrics.firing = firing_of(*network_, padding);
  return metrics;
}

Description Trainer::cost(BatchSource& data) {
  if (&data == in_mid_epoch_) throw Error("this would start the epoch again; use a second loader");
  const auto restore_modes = evaluating(*network_);
  ActivityMeter meter(*network_, /*operations=*/true);
  data.rewind();
  int64_t done = 0;
  while (const auto batch = data.next_share(*recipe_.ranks, 1)) {
    const Labels labels(*batch, {recipe_.ranks->rank(), recipe_.ranks->size()});
    const BatchShard shard(*recipe_.ranks, labels.size());
    const Tensor lengths = labels.lengths(shard);
    meter.expect(shard.weight() == 0 ? Tensor()
                 : lengths.defined() ? lengths
                                     : at::full({shard.count()}, batch->input.size(0), at::kLong));
    infer(batch->input, lengths, done + shard.first());
    done += labels.size();
  }
  if (done == 0) throw Error("the data has no samples, so there is nothing to measure");
  return meter.cost(done, *recipe_.ranks);
}

Tensor Trainer::predict(const Tensor& input, int64_t first) {
  return predict_batch({input, {}}, first);
}

Tensor Trainer::predict_batch(const Batch& batch, int64_t first) {
  const Tensor& input = batch.input;
  if (!input.defined() || input.dim() < 3) throw ShapeError("predict takes inputs [T, B, ...]");
  readout_->expect_assigned();
  const auto restore_modes = evaluating(*network_);
  const Tensor lengths = checked_lengths(batch, input.size(1)),
               output = infer(input, lengths, first);
  if (!batch.per_step) return readout_->scores(readout_->evidence(output, lengths));
  const Tensor steps = output.transpose(0, 1).flatten(0, 1).unsqueeze(0);
  return readout_->scores(readout_->evidence(steps, {})).unflatten(0, {input.size(1), -1});
}

Tensor Trainer::infer(const Tensor& input, const Tensor& lengths, int64_t first) {
  constexpr int64_t kBeyondTraining = int64_t{1} << 47;  // so that no noise is used twice
  const PaddedRun padded(*network_, lengths);
  set_sample(*network_, kBeyondTraining + first);
  Tensor output = run_steps(*network_, without_padding(input, lengths), {""})[""];
  network_->reset_state();
  return output;
}

}  // namespace snn
