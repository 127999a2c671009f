#include "snn/learning/trainer.h"

#include <c10/util/ScopeExit.h>
#include <torch/types.h>

#include <chrono>

#include "data_parallel.h"
#include "scoring.h"

namespace snn {
namespace {

using WallClock = std::chrono::steady_clock;

double seconds_since(WallClock::time_point start) {
  return std::chrono::duration<double>(WallClock::now() - start).count();
}

// From pinned memory, a copy to a GPU overlaps the work on the batch before.
Tensor upload(const Tensor& values, torch::Device device) {
  return (device.is_cuda() && values.is_cpu() ? values.pin_memory() : values).to(device, true);
}

Tensor run_steps(Module& network, const Tensor& input) {
  const torch::Device device = network.placement().device;
  if (input.stride(0) == 0) return network.run(upload(input[0], device), input.size(0));
  return network.run(upload(input, device));
}

// Some steps of a batch, which the network runs when a rule first asks for their result.
class BatchLesson : public Lesson {
 public:
  // Without it, whatever a rule has learned came from losses, which every rank has in full.
  bool gave_gradient = false;

  // `share` is the fraction of the sample's steps that `input` holds.
  BatchLesson(Module& network, const Recipe& recipe, bool clipped, const BatchShare& part,
              Tensor input, Tensor labels, double share)
      : network_(&network),
        recipe_(&recipe),
        clipped_(clipped),
        part_(&part),
        input_(std::move(input)),
        labels_(std::move(labels)),
        share_(share),
        sample_(network.clock().sample) {}

  const Tensor& output() override {
    if (!output_.defined()) output_ = run_steps(*network_, input_);
    return output_;
  }

  const Tensor& gradient() override {
    loss();
    gave_gradient = true;
    return loss_->gradient;
  }

  double replay() override {
    if (share_ < 1) throw Error("this rule runs each sample several times; remove 'truncate'");
    network_->reset_state();
    set_sample(*network_, sample_);
    output_.reset();
    loss_.reset();
    return loss();
  }

  Optimizer* optimizer() override { return clipped_ ? nullptr : recipe_->optimizer.get(); }

  double loss() {
    if (!loss_) {
      loss_ = (*recipe_->loss)(output(), labels_);
      value_ = share_ * part_->mean(loss_->value.item<double>());
      if (share_ < 1) loss_->gradient = loss_->gradient * share_;
    }
    return value_;
  }

 private:
  Module* network_;
  const Recipe* recipe_;
  bool clipped_;
  const BatchShare* part_;
  Tensor input_, labels_, output_;
  double share_, value_ = 0;
  int64_t sample_;
  std::optional<Loss> loss_;
};

std::vector<std::pair<std::string, double>> firing_of(Module& network) {
  std::vector<std::pair<std::string, double>> firing;
  for (const auto& [path, module] : spiking_modules(network)) {
    const auto activity = module->activity();
    if (module->spiking() && activity.neuron_steps > 0)
      firing.emplace_back(path, activity.firing());
  }
  return firing;
}

// Puts a network into eval mode, and each of its modules back when the result is destroyed.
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
      tally_(std::make_unique<Tally>()) {
  options.validate();
  for (const auto& rule : recipe_.rules) {
    if (rule->fills_gradients() && !(recipe_.loss && recipe_.optimizer)) {
      throw Error("a rule that fills gradients, as BPTT does, needs a loss and an optimizer");
    }
  }
  readout_ = std::make_unique<Readout>(options, *this);
  tally_->declare_in(*this);
  declare("batches", batches_);
  declare("samples", samples_);
  declare(list_entry("history", history_));
}

Trainer::~Trainer() = default;

bool Trainer::fit(BatchSource& training, BatchSource* validation) {
  const torch::NoGradGuard no_autograd;
  network_->train();
  network_->reset_state();
  for (stopping_ = false; !stopping_ && epochs() < options.epochs();) {
    const auto start = WallClock::now();
    if (const auto batch = training.next()) {
      train_batch(*batch);
      tally_->seconds += seconds_since(start);
      notify(batch_callbacks_);
    } else {
      finish_epoch(validation);
      notify(epoch_callbacks_);
    }
  }
  return epochs() >= options.epochs();
}

void Trainer::train_batch(const Batch& batch) {
  const Tensor classes = batch.labels.to(at::kCPU, at::kLong).contiguous();
  BatchShare part(*recipe_.ranks, classes.size(0));
  const Tensor input = part.of(batch.input, 1);
  const Tensor labels = part.of(classes, 0).to(network_->placement().device, true);
  part.remember(*network_, !std::ranges::all_of(recipe_.rules, &Rule::fills_gradients));
  set_sample(*network_, samples_ + part.first());
  if (recipe_.optimizer) recipe_.optimizer->zero_grad();
  for (const auto& rule : recipe_.rules) rule->set_target(labels);

  const int64_t steps = batch.input.size(0), window = options.truncate().value_or(steps);
  const bool clipped = options.clip_norm() || options.clip_value();
  std::vector<Tensor> outputs;
  std::optional<double> loss;
  bool backpropagated = false;
  for (int64_t first = 0; first < steps; first += window) {
    const int64_t length = std::min(window, steps - first);
    BatchLesson lesson(*network_, recipe_, clipped, part, input.narrow(0, first, length), labels,
                       static_cast<double>(length) / steps);
    for (const auto& rule : recipe_.rules) rule->learn(lesson);
    backpropagated |= lesson.gave_gradient;
    outputs.push_back(lesson.output());
    if (recipe_.loss) loss = loss.value_or(0) + lesson.loss();
  }
  network_->reset_state();
  if (loss && !std::isfinite(*loss)) {
    throw RunError("the loss became ", std::isnan(*loss) ? "NaN" : "infinite", " in batch ",
                   batches_ + 1, "; lower the learning rate, or clip the gradients");
  }

  part.average_changes();
  const Tensor seen = part.joined(evidence(outputs.size() == 1 ? outputs[0] : at::cat(outputs)));
  tally_->add(readout_->scores(seen), classes, loss);
  readout_->observe(seen, classes);
  if (const auto& optimizer = recipe_.optimizer) {
    if (backpropagated) part.average_gradients(optimizer->parameters());
    if (options.clip_value()) clip_grad_value(optimizer->parameters(), *options.clip_value());
    if (options.clip_norm()) clip_grad_norm(optimizer->parameters(), *options.clip_norm());
    optimizer->step();
  }
  if (recipe_.schedule && options.schedule_every() == "batch") recipe_.schedule->step();
  samples_ += classes.size(0);
  ++batches_;
}

void Trainer::finish_epoch(BatchSource* validation) {
  Description record = {{"epoch", epochs() + 1}, {"batches", batches_}};
  record["time"] =
      std::chrono::duration<double>(std::chrono::system_clock::now().time_since_epoch()).count();
  if (recipe_.optimizer) record["lr"] = recipe_.optimizer->lr();
  record["train"] = running().describe();
  if (validation) record["validation"] = evaluate(*validation).describe();
  if (recipe_.schedule && options.schedule_every() == "epoch") recipe_.schedule->step();
  history_.push_back(std::move(record));
  *tally_ = {};
}

void Trainer::notify(const std::vector<Callback>& callbacks) {
  for (const auto& callback : callbacks) callback(*this);
}

Metrics Trainer::running() const { return tally_->metrics(); }

Metrics Trainer::evaluate(BatchSource& data, const std::function<bool(int64_t)>& after_batch) {
  const auto restore_modes = evaluating(*network_);
  const auto start = WallClock::now();
  network_->clear_activity();
  data.rewind();
  Tally tally;
  int64_t done = 0;
  for (const auto& [input, labels] : data) {
    const Tensor classes = labels.to(at::kCPU, at::kLong).contiguous();
    const BatchShare part(*recipe_.ranks, classes.size(0));
    const Tensor output = infer(part.of(input, 1), done + part.first());
    std::optional<double> loss;
    if (recipe_.loss) {
      const Loss own = (*recipe_.loss)(output, part.of(classes, 0).to(output.device()));
      loss = part.mean(own.value.item<double>());
    }
    tally.add(readout_->scores(part.joined(evidence(output))), classes, loss);
    done += classes.size(0);
    if (after_batch && !after_batch(done)) break;
  }
  tally.seconds = seconds_since(start);
  Metrics metrics = tally.metrics();
  metrics.firing = firing_of(*network_);
  return metrics;
}

Tensor Trainer::predict(const Tensor& input, int64_t first) {
  const auto restore_modes = evaluating(*network_);
  return readout_->scores(evidence(infer(input, first)));
}

Tensor Trainer::infer(const Tensor& input, int64_t first) {
  constexpr int64_t kBeyondTraining = int64_t{1} << 47;  // so that no noise is used twice
  set_sample(*network_, kBeyondTraining + first);
  Tensor output = run_steps(*network_, input);
  network_->reset_state();
  return output;
}

Tensor Trainer::evidence(const Tensor& output) const {
  const Tensor scores = recipe_.loss ? recipe_.loss->scores(output) : output.mean(0);
  return scores.flatten(1).to(at::kCPU, at::kFloat).contiguous();
}

}  // namespace snn
