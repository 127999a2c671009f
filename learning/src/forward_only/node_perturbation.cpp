#include "snn/learning/node_perturbation.h"

#include <c10/util/ScopeExit.h>
#include <torch/types.h>
#include <torch/utils.h>

#include "attached_rules.h"
#include "determinism.h"
#include "forward_only/decorrelator.h"
#include "forward_only/perturbation.h"
#include "forward_only/probe.h"
#include "precision.h"
#include "snn/learning/bptt.h"
#include "train/padding.h"
#include "train/training_step.h"

namespace snn {
namespace {

// A loss may read only some steps, such as the last. Those before such a step share its error.
Tensor shared_with_earlier_steps(const Tensor& error) {
  const int64_t steps = error.size(0);
  if (steps == 1) return error;
  std::vector<Tensor> sharers = {at::ones_like(error[0])}, shares(steps);
  for (int64_t t = 1; t < steps; ++t) sharers.push_back(sharers.back() * error[t - 1].eq(0) + 1);
  Tensor next = at::zeros_like(error[0]);
  for (int64_t t = steps - 1; t >= 0; --t)
    next = shares[t] = at::where(error[t].eq(0), next, error[t] / sharers[t]);
  return at::stack(shares);
}

// One step of least squares towards `response` [B, outputs] = `noise` [B, width] M^T.
void fit_feedback(Probe& probe, const Tensor& noise, const Tensor& response, double rate) {
  constexpr double kPriorSamples = 8;  // steadies the neurons that were rarely active
  const Shape sizes = probe.shape().after({response.size(1)});
  Tensor m = noise.new_zeros({sizes[0], noise.size(1)});
  if (probe.feedback.defined() && Shape(probe.feedback.sizes().slice(1)) == probe.shape()) {
    const int64_t known = std::min(sizes[0], probe.feedback.size(0));  // a head may have grown
    m.narrow(0, 0, known).copy_(to_rows(probe.feedback.narrow(0, 0, known), probe.shape()));
  }
  // With many neurons for each sample, a larger step would overshoot.
  const double samples = static_cast<double>(noise.size(0)) + kPriorSamples;
  rate = std::min(rate, samples / (samples + static_cast<double>(noise.size(1))));
  const Tensor residual = response - noise.mm(m.t());
  m.addcdiv_(residual.t().mm(noise), noise.square().sum(0) + kPriorSamples, rate);
  probe.feedback = from_rows(m, probe.shape());
}

}  // namespace

/// The passes of a training step. The one that the weights learn from comes last, since a tape
/// holds its inputs and slopes.
class NodePerturbation::Passes {
 public:
  Passes(Module& network, const NodePerturbationOptions& options)
      : network(network),
        graph(Graph::resolved(network)),
        probes(Probe::all_of(*graph)),
        options_(options),
        slopes_(network) {
    slopes_.set_learning(false);
  }

  void learn(Lesson& lesson) {
    const auto finish = c10::make_scope_exit([this] {
      set_recording(false);
      for (Probe& probe : probes) {
        probe.take_noise();
        probe.give_error({});
      }
    });
    auto* const step = dynamic_cast<TrainingStep*>(&lesson);
    if (step ? step->has_run() : options_.reads() == "losses") {
      throw Error("node perturbation runs each batch itself; make it the Trainer's first rule, or ",
                  "call its estimate()");
    }
    in_fixed_order(network.exact(), [&] {
      options_.reads() == "losses" ? from_losses(*step) : from_outputs(lesson, step);
    });
    ++steps;
  }

  void expect_same_members() const {
    if (!std::ranges::equal(Graph::resolved(network)->nodes, graph->nodes, {}, &Graph::Node::module,
                            &Graph::Node::module)) {
      throw Error("the network has other members than when its NodePerturbation was built; build ",
                  "the rule anew");
    }
  }

  void see(Module& module, const SignalPtr& output) {
    const auto probe = std::ranges::find(probes, &module, &Probe::module);
    if (probe != probes.end()) probe->see(output);
    for (Decorrelator& decorrelator : decorrelators) {
      if (&decorrelator.link() == &module && slopes_.learning()) decorrelator.observe();
    }
  }

  Module& network;
  std::shared_ptr<const Graph> graph;
  std::vector<Probe> probes;
  std::vector<Decorrelator> decorrelators;
  int64_t stream = static_cast<int64_t>(new_random_stream().key), steps = 0;

 private:
  struct Perturbed {
    Tensor output, noise;
    double sigma;
  };

  Random random() const { return {static_cast<uint64_t>(stream)}; }
  torch::Device device() const { return network.placement().device; }

  std::vector<Probe*> hidden_layers() {
    std::vector<Probe*> layers;
    for (Probe& probe : probes) {
      if (!probe.is_output && probe.learns()) layers.push_back(&probe);
    }
    return layers;
  }

  // Without the number of `fresh_steps`, the noise is constant in time.
  Perturbed run_perturbed(Probe& probe, std::optional<int64_t> fresh_steps,
                          const std::function<Tensor()>& run) {
    const double sigma = options_.sigma().value_or(probe.meets_spikes ? 0.3 : 0.01);
    probe.perturb({random(), steps, &probe - probes.data(), true}, sigma, fresh_steps);
    const Tensor output = run();
    return {output, probe.take_noise(), sigma};
  }

  void set_recording(bool on) {
    slopes_.set_learning(on);
    if (!on) return;
    for (Probe& probe : probes) probe.record();
    for (Decorrelator& decorrelator : decorrelators) decorrelator.begin(steps);
  }

  // One layer's feedback is measured in each step, and all layers use theirs. The Trainer's `step`
  // can run again from the middle of a sample; of another lesson there is only `replay`.
  void from_outputs(Lesson& lesson, const TrainingStep* step) {
    const std::vector<Probe*> layers = hidden_layers();
    Probe* const measured = layers.empty() ? nullptr : layers[steps % layers.size()];
    Perturbed perturbed{};
    if (measured) {
      Snapshot start(network, device());
      perturbed = run_perturbed(*measured, {}, [&] {
        if (step) return step->run_again();
        lesson.replay();
        return lesson.output();
      });
      start.restore();
    }
    set_recording(true);
    if (!step) lesson.replay();
    const Tensor output = widened(lesson.output()).flatten(2), slope = widened(lesson.gradient());
    const Tensor error = layers.empty() ? Tensor() : shared_with_earlier_steps(slope.flatten(2));
    if (measured) {
      const Tensor counts = error.ne(0).any(2, true);  // padding does not
      const Tensor change = (widened(perturbed.output).flatten(2) - output) * counts;
      fit_feedback(*measured, perturbed.noise[0] * counts.any(0),
                   change.sum(0) / (counts.sum(0).clamp_min(1) * perturbed.sigma),
                   options_.feedback_rate());
    }
    for (Probe& probe : probes) {
      if (probe.is_output) {
        probe.give_error(to_rows(slope, probe.shape()));
      } else if (probe.learns()) {
        const bool known = probe.feedback.defined() && probe.feedback.size(0) == error.size(2) &&
                           Shape(probe.feedback.sizes().slice(1)) == probe.shape();
        probe.give_error(known ? error.matmul(to_rows(probe.feedback, probe.shape()))
                               : error.new_zeros({1, error.size(1), probe.shape().numel()}));
      }
    }
    add_gradients();
  }

  // Samples with a high loss teach the most, so they are drawn with a probability p that grows with
  // it, and count 1 / p times.
  void from_losses(TrainingStep& step) {
    constexpr double kFloor = 1e-4;
    Snapshot start(network, device());
    const int64_t batch = step.output().size(1), draws = options_.draws().value_or(2 * batch);
    Snapshot end(network, device());
    Tensor p = step.sample_losses(step.output(), at::arange(batch)).to(at::kCPU, at::kDouble);
    p = kFloor - p.nan_to_num().clamp_min(0).neg().expm1();
    p /= p.sum();
    const double offset = random().fork(1).uniform(steps, 0, 0);
    const Tensor places = (at::arange(draws, at::kDouble) + offset) / draws;
    const Tensor samples = at::searchsorted(p.cumsum(0), places).clamp_max(batch - 1);
    const Tensor weights = upload((p.take(samples) * batch * draws).reciprocal(), device())
                               .to(network.placement().wide().dtype);

    std::map<Probe*, Perturbed> passes;
    for (Probe* layer : hidden_layers()) {
      start.restore();
      passes[layer] = run_perturbed(*layer, step.steps(), [&] { return step.run_again(samples); });
    }
    start.restore();
    set_recording(true);
    const Tensor output = widened(step.run_again(samples));
    const Tensor losses = step.sample_losses(output, samples);
    for (const auto& [layer, pass] : passes) {
      const Tensor slope = (step.sample_losses(pass.output, samples) - losses) / pass.sigma;
      const int64_t sharers = step.steps() / pass.noise.size(0);
      layer->give_error(pass.noise * (slope * weights / sharers).unsqueeze(1));
    }
    const auto last = std::ranges::find(probes, true, &Probe::is_output);
    if (last != probes.end() && last->learns()) {
      last->give_error(to_rows(output_slopes(step, output, samples), last->shape()) *
                       weights.unsqueeze(1));
    }
    add_gradients();
    end.restore();
  }

  // dL/do by central differences, an output at a time and with a random sign in each step. That
  // takes no pass through the network.
  Tensor output_slopes(const TrainingStep& step, const Tensor& output, const Tensor& samples) {
    constexpr double kShift = 0.01;
    const Tensor signs = output.new_zeros({output.size(0), output.size(1)});
    Tensor scratch;
    add_random(signs, {random(), steps, std::ssize(probes), true}, 1, scratch);
    const Tensor flat = output.flatten(2), shifted = flat.clone(at::MemoryFormat::Contiguous);
    std::vector<Tensor> slopes;
    for (int64_t k = 0; k < flat.size(2); ++k) {
      const auto losses_at = [&](double shift) {
        shifted.select(2, k).copy_(flat.select(2, k).add(signs, shift));
        return step.sample_losses(shifted.view(output.sizes()), samples);
      };
      slopes.push_back(losses_at(kShift) - losses_at(-kShift));
      shifted.select(2, k).copy_(flat.select(2, k));
    }
    return (at::stack(slopes, 1) * signs.unsqueeze(2) / (2 * kShift)).view(output.sizes());
  }

  // Only this step's share of `.grad()` is decorrelated.
  void add_gradients() {
    std::vector<std::pair<Tensor, Tensor>> earlier;
    for (const Tensor& parameter : network.parameters()) {
      if (parameter.grad().defined())
        earlier.emplace_back(parameter, std::exchange(parameter.mutable_grad(), {}));
    }
    slopes_.backward(NamedOutputs());
    for (Decorrelator& decorrelator : decorrelators) decorrelator.apply();
    for (const auto& [parameter, sum] : earlier)
      parameter.mutable_grad() = parameter.grad().defined() ? sum.add_(parameter.grad()) : sum;
  }

  const NodePerturbationOptions& options_;
  // The probes cut its tape into layers, so its sweep only multiplies each layer's error signal by
  // that layer's own slopes and inputs.
  BPTT slopes_;
};

NodePerturbation::NodePerturbation(torch::nn::Module& network, const Options& given)
    : options(given) {
  options.validate();
  auto* root = network.as<Module>();
  if (!root) {
    throw Error(
        "node perturbation must see how modules connect; put them in a Sequential or a Network");
  }
  passes_ = std::make_unique<Passes>(*root, options);
  declare("stream", passes_->stream);
  declare("steps", passes_->steps);
  const Graph& graph = *passes_->graph;
  passes_->decorrelators.reserve(graph.nodes.size());
  for (const Graph::Node& node : graph.nodes) {
    if (!node.module) continue;
    auto* link = node.module->as<ConnectionLayerImpl>();
    const auto probe = std::ranges::find(passes_->probes, node.module, &Probe::module);
    const bool probed = probe != passes_->probes.end();
    if (link || probed) follow(*node.module);
    if (probed && !probe->is_output && options.reads() == "outputs")
      declare(join_path(node.path, "feedback"), probe->feedback, Lifetime::progress);
    if (!link || !options.decorrelate() || !Decorrelator::fits(*link)) continue;
    Decorrelator& decorrelator = passes_->decorrelators.emplace_back(*link);
    declare(join_path(node.path, "covariance"), decorrelator.covariance, Lifetime::progress);
    declare(join_path(node.path, "inverse"), decorrelator.inverse, Lifetime::progress);
  }
}

NodePerturbation::~NodePerturbation() = default;

// Built anew, it would keep state for the members that have joined since.
Description NodePerturbation::describe_within(torch::nn::Module& /*network*/) const {
  passes_->expect_same_members();
  return describe();
}

void NodePerturbation::stepped(Module& module, const SignalPtr& output) {
  passes_->see(module, output);
}

void NodePerturbation::was_reset(Module& /*module*/) {
  for (Probe& probe : passes_->probes) probe.start_at(0);
}

void NodePerturbation::was_divided(Module& module) {
  module.refuse_division("node perturbation needs the whole network");
}

void NodePerturbation::learn(Lesson& lesson) {
  Module& network = passes_->network;
  if (!learning() || !network.is_training()) return;
  passes_->expect_same_members();
  for (const auto& [path, module] : spiking_modules(network)) {
    for (const Rule* other : rules_of(*module)) {
      if (other == this || !other->learning()) continue;
      throw Error(module->label(), " has another rule, which would learn from the perturbed ",
                  "passes too; switch one of them off with set_learning(false)");
    }
  }
  const torch::NoGradGuard no_autograd;
  passes_->learn(lesson);
}

Tensor NodePerturbation::estimate(const Batch& batch, const Criterion& loss) {
  Module& network = passes_->network;
  const TrainerOptions defaults;
  Stateful unused;
  const Readout readout(network, defaults, &loss, unused);
  const auto alone = Communicator::single();
  const Labels labels(batch);
  const BatchShard shard(*alone, labels.size());
  const Tensor lengths = labels.lengths(shard), input = without_padding(batch.input, lengths);
  const PaddedRun padded(network, lengths);
  const std::vector<ExtraLoss> no_extras;
  TrainingStep step(network, readout, no_extras, nullptr, shard, labels, input, 0, input.size(0));
  learn(step);
  return step.output();
}

SNN_REGISTER(rule_types(), NodePerturbation, "NodePerturbation",
             "gradients from forward passes, by perturbing each layer's activity");

}  // namespace snn
