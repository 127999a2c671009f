#include "snn/learning/online_stdp.h"

#include <torch/types.h>

#include "constraints.h"
#include "precision.h"
#include "rule_math.h"

namespace snn {

detail::LaggedRule::LaggedRule(const Synapses& where)
    : LocalRule(where, {.normalize_every = 0, .mean = false, .automatic = true}, false) {
  declare("pre_trace", pre_trace_, Lifetime::transient);
  declare("post_trace", post_trace_, Lifetime::transient, Division(1));
  declare("late_spikes", late_spikes_, Lifetime::transient, Division(1));
  declare("pairing", pairing_, Lifetime::transient, where.connection->division_of("weight"));
}

void detail::LaggedRule::observe() {
  const ConnectionLayerImpl& connection = *synapses().connection;
  const Pairing k = pairing(connection.dt());
  const Tensor s = widened(pre_spikes())[0];
  const Tensor fired = widened(post_spikes())[0].clone();
  const Tensor o = late_spikes_.defined() ? late_spikes_ : torch::zeros_like(fired);
  const auto advance = [&](Tensor& trace, const Tensor& spikes, double decay, double gain) {
    const Tensor kept = trace.defined() ? widened(trace) * decay : torch::zeros_like(spikes);
    trace = (k.nearest ? kept * (1 - spikes) : kept) + gain * spikes;
  };
  advance(pre_trace_, s, k.pre_decay, k.pre_gain);
  advance(post_trace_, o, k.post_decay, k.post_gain);
  late_spikes_ = fired;
  due_ = std::exchange(pairing_, k.on_post * correlation(connection, pre_trace_, o) +
                                     k.on_pre * correlation(connection, s, post_trace_));
}

OnlineSTDP::OnlineSTDP(torch::nn::Module& network, const OnlineSTDPOptions& options)
    : LaggedRule(Synapses(network, options.connection())), options(options) {
  options.validate();
  if (options.normalize_from() && synapses().connection->weight.dim() < 2) {
    throw OptionError({"normalize_from"}, "needs a dense connection");
  }
  ConnectionLayerImpl& connection = *synapses().connection.ptr();
  bounds_ = register_weight(connection, [this, &connection] {
    if (learning()) connection.weight.clamp_(0, 1);
  });
}

detail::LaggedRule::Pairing OnlineSTDP::pairing(double /*dt*/) const {
  return {options.pre_decay(),   options.post_decay(), 1, 1, options.potentiation(),
          -options.depression(), options.nearest()};
}

void OnlineSTDP::update() {
  if (due_.defined()) add(due_);
  const int64_t step = synapses().post->clock().step - 1;
  change_weights([&](const Tensor& weight) {
    if (step >= options.normalize_from().value_or(step + 1)) {
      const Tensor sums = weight.abs().sum(1, true);
      weight.copy_(torch::where(sums > 0, options.normalize() * (weight / sums), weight));
    }
    weight.clamp_(0, 1);
  });
}

/// Watches a population, which may take its step before or after the rule's own.
class OnlineRSTDP::Judge : public Observer {
 public:
  Judge(OnlineRSTDP& rule, Module& watched)
      : rule_(&rule), watched_(std::static_pointer_cast<Module>(watched.shared_from_this())) {
    rule.declare("judge.even", spikes_[0], Lifetime::transient);
    rule.declare("judge.odd", spikes_[1], Lifetime::transient);
    rule.declare("judge.counts", counts_, Lifetime::transient);
    watched.attach(this);
  }
  Judge(const Judge&) = delete;
  Judge& operator=(const Judge&) = delete;
  ~Judge() override { watched_->detach(this); }

  /// The reward in `step`, from the spikes before it; undefined inside a window.
  Tensor verdict(int64_t step, const Tensor& labels) {
    const OnlineRSTDPOptions& options = rule_->options;
    if (step > 0) {
      const Tensor& last = spikes_[(step - 1) % 2];
      counts_ = counts_.defined() ? widened(counts_) + last : last;
    }
    if ((step + 1) % options.window() != 0) return {};
    const Tensor counts = std::exchange(counts_, Tensor());
    if (!labels.defined()) return {};
    if (const int64_t batch = rule_->post_spikes().batch();
        labels.numel() != 1 && labels.numel() != batch) {
      throw ShapeError("the rule has ", labels.numel(), " targets for a batch of ", batch,
                       "; call set_target()");
    }
    const Tensor chosen =
        counts.defined() ? counts.unflatten(1, {-1, options.neurons_per_class()}).sum(2).argmax(1)
                         : torch::zeros_like(labels);
    const Tensor right = chosen.eq(labels).to(torch::kDouble).mean();
    return options.punishment() + (options.reward() - options.punishment()) * right;
  }

 private:
  void stepped(Module& module, const SignalPtr& output) override {
    if (module.part()) module.refuse_division("a judge needs whole classes");
    spikes_[(module.clock().step - 1) % 2] = widened(*output)[-1].flatten(1).clone();
  }
  std::vector<const Module*> lockstep() const override {
    return {watched_.get(), rule_->synapses().post.get()};
  }

  OnlineRSTDP* rule_;
  std::shared_ptr<Module> watched_;
  std::array<Tensor, 2> spikes_;
  Tensor counts_;
};

OnlineRSTDP::OnlineRSTDP(torch::nn::Module& network, const OnlineRSTDPOptions& options)
    : LaggedRule(Synapses(network, options.connection())), options(options) {
  options.validate();
  declare("eligibility", eligibility_, Lifetime::transient,
          synapses().connection->division_of("weight"));
  declare("labels", labels_, Lifetime::progress);
  declare("reward", reward_);
  if (!options.judge()) return;
  auto* watched = dynamic_cast<NeuronImpl*>(&find_module(network, *options.judge()));
  if (watched == nullptr) throw OptionError({"judge"}, "is no population");
  judge_ = std::make_unique<Judge>(*this, *watched);
}

OnlineRSTDP::~OnlineRSTDP() = default;

void OnlineRSTDP::set_target(const Tensor& labels) {
  labels_ = target_classes(labels, placement().device);
}

void OnlineRSTDP::set_reward(double reward) {
  check_reward(reward);
  reward_ = reward;
}

detail::LaggedRule::Pairing OnlineRSTDP::pairing(double dt) const {
  return {std::exp(-dt / options.pre_tau()),
          std::exp(-dt / options.post_tau()),
          options.a_plus(),
          options.a_minus(),
          1,
          1,
          false};
}

void OnlineRSTDP::observe() {
  LaggedRule::observe();
  const Module& post = *synapses().post;
  if (judge_) verdict_ = judge_->verdict(post.clock().step - 1, labels_);
  if (!options.eligibility_tau() || !due_.defined()) return;
  const Tensor entering = due_ * (post.dt() / options.eligibility_scale());
  const double decay = std::exp(-post.dt() / *options.eligibility_tau());
  eligibility_ = eligibility_.defined() ? decay * widened(eligibility_) + entering : entering;
}

void OnlineRSTDP::update() {
  if (!due_.defined() || (judge_ ? !verdict_.defined() : reward_ == 0)) return;
  const double rate = options.lr() * (options.eligibility_tau() ? synapses().post->dt() : 1);
  const Tensor& pairing = options.eligibility_tau() ? eligibility_ : due_;
  add(judge_ ? rate * verdict_ * pairing : rate * reward_ * pairing);
}

ClampAtReset::ClampAtReset(torch::nn::Module& network, const ClampAtResetOptions& options)
    : options(options) {
  options.validate();
  if (!options.w_min() && !options.w_max()) throw OptionError({}, "needs w_min or w_max");
  if (options.w_min() && options.w_max() && *options.w_min() > *options.w_max()) {
    throw OptionError({"w_max"}, concat("must be at least w_min, ", *options.w_min()));
  }
  ConnectionLayerImpl& connection = *find_connection(network, options.connection());
  connection_ = &connection;
  follow(connection);
  bounds_ = register_weight(connection, [this, &connection] { clip(connection); });
}

Description ClampAtReset::describe_within(torch::nn::Module& network) const {
  return naming_connection(describe(), network, *connection_);
}

void ClampAtReset::was_reset(Module& module) {
  if (module.is_training() && !weights_are_perturbed) {
    clip(dynamic_cast<ConnectionLayerImpl&>(module));
  }
}

void ClampAtReset::clip(const ConnectionLayerImpl& connection) const {
  if (learning())
    clip_weights(connection.weight, connection.mask, options.w_min(), options.w_max());
}

SNN_REGISTER(rule_types(), OnlineSTDP, "OnlineSTDP", "SPAIC's online STDP, full or nearest-spike",
             R"({"normalize": 2, "normalize_from": 9})");
SNN_REGISTER(rule_types(), OnlineRSTDP, "OnlineRSTDP", "SPAIC's reward-modulated STDP",
             R"({"lr": 0.01, "eligibility_tau": 25, "judge": "neuron", "window": 3})");
SNN_REGISTER(rule_types(), ClampAtReset, "ClampAtReset",
             "clips weights between samples and after optimizer steps", R"({"w_max": 0.2})");

}  // namespace snn
