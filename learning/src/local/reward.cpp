#include "snn/learning/reward.h"

#include "cpu/pointwise.h"
#include "precision.h"
#include "rule_math.h"
#include "transfers.h"

namespace snn {
namespace {

// One reward per sample, shaped to broadcast over `[B, ...]` with `axes` axes.
Tensor per_sample(const Tensor& rewards, int64_t batch, int64_t axes, const Placement& placement) {
  if (rewards.numel() != 1 && rewards.numel() != batch) {
    throw ShapeError("expected one reward, or one for each of ", batch, " samples, got ",
                     rewards.sizes());
  }
  Shape sizes(std::vector<int64_t>(axes, 1));
  sizes[0] = rewards.numel();
  return upload(rewards.detach().to(placement.wide().dtype), placement.device).reshape(sizes);
}

}  // namespace

void MSTDP::reward(double reward) {
  check_reward(reward);
  if (!has_spikes() || !plastic()) return;
  on_pre(pre_spikes(), post_trace()->signal(), -options.lr() * reward * options.a_minus());
  on_post(pre_trace()->signal(), post_spikes(), options.lr() * reward * options.a_plus());
}

void MSTDP::reward(const Tensor& rewards) {
  check_reward(rewards);
  if (!has_spikes() || !plastic()) return;
  Signal &spikes = post_spikes(), &spread = shaped_like(spikes, rewards_);
  const Shape sizes = spikes.shape().after({spikes.batch()});
  spread.assign(per_sample(rewards, spikes.batch(), std::ssize(sizes), placement())
                    .expand(sizes)
                    .unsqueeze(0));
  on_pre(pre_spikes(), product(post_trace()->signal(), spread, rewarded_),
         -options.lr() * options.a_minus());
  on_post(pre_trace()->signal(), product(spikes, spread, rewarded_),
          options.lr() * options.a_plus());
}

bool MSTDPET::declare_state() {
  if (options.decay() && options.tau())
    throw OptionError({"tau"}, "give either this or decay, not both");
  declare("eligibility", eligibility, Lifetime::transient,
          {1, synapses().connection->division_of("weight").kind});
  return true;
}

void MSTDPET::observe() {
  ConnectionLayerImpl& link = *synapses().connection.ptr();
  Signal &pre = pre_spikes(), &post = post_spikes();
  Signal &x = pre_trace()->signal(), &y = post_trace()->signal();
  const int64_t size = link.weight.numel();
  // Each sample's eligibility lies in memory as the weights do.
  const Shape sizes = Shape(link.weight.sizes()).after({pre.batch()});
  const Shape strides = Shape(link.weight.strides()).after({size});
  if (eligibility.defined() && eligibility.sizes() != c10::IntArrayRef(sizes)) {
    throw ShapeError("the eligibility of ", link.label(), " has shape ", eligibility.sizes(),
                     "; call reset_state()");
  }
  const torch::Dtype dtype = placement().wide().dtype;
  if (!eligibility.defined() || eligibility.strides() != c10::IntArrayRef(strides) ||
      eligibility.scalar_type() != dtype) {
    const Tensor laid_out = at::empty_strided(sizes, strides, link.weight.options().dtype(dtype));
    eligibility = eligibility.defined() ? laid_out.copy_(eligibility) : laid_out.zero_();
  }
  const double decay =
      options.decay().value_or(std::exp(-synapses().post->dt() / options.tau().value_or(25)));
  if (!pre.native()) {
    eligibility.mul_(decay);
    for (int64_t b = 0; b < pre.batch(); ++b) {
      const auto sample = [b](Signal& signal) { return widened(signal)[0].narrow(0, b, 1); };
      eligibility[b]
          .add_(correlation(link, sample(x), sample(post)), options.a_plus())
          .sub_(correlation(link, sample(pre), sample(y)), options.a_minus());
    }
    return;
  }
  auto* const e = eligibility.mutable_data_ptr<float>();
  cpu::scale(e, eligibility.numel(), static_cast<float>(decay));
  const auto mark = [&](Signal& spikes, Signal& trace, double gain, auto fan_of) {
    for (int64_t b = 0; b < spikes.batch(); ++b) {
      const auto row = spikes.events()[b];
      const float* factors = trace.data() + b * trace.width();
      for (int32_t k = 0; k < row.count; ++k) {
        const Fan fan = (link.*fan_of)(row.index[k]);
        const float amount = static_cast<float>(gain) * row.at(k);
        for (int64_t s = 0; s < fan.count; ++s)
          e[b * size + fan.slot(s)] += amount * factors[fan.partner(s)];
      }
    }
  };
  mark(post, x, options.a_plus(), &ConnectionLayerImpl::incoming);
  mark(pre, y, -options.a_minus(), &ConnectionLayerImpl::outgoing);
}

void MSTDPET::reward(double reward) {
  check_reward(reward);
  follow_connection();
  if (reward == 0 || !eligibility.defined() || !plastic()) return;
  add(widened(eligibility).sum(0) * (options.lr() * reward / divisor(eligibility.size(0))));
}

void MSTDPET::reward(const Tensor& rewards) {
  check_reward(rewards);
  follow_connection();
  if (!eligibility.defined() || !plastic()) return;
  const int64_t batch = eligibility.size(0);
  add((eligibility * per_sample(rewards, batch, eligibility.dim(), placement())).sum(0) *
      (options.lr() / divisor(batch)));
}

bool RSTDP::declare_state() {
  if (options.baseline_tau()) declare("baseline", baseline_, Lifetime::progress);
  if (options.baseline_tau() || options.anneal_ms()) declare("lessons", lessons_);
  return true;
}

// <x> <- <x> + (1 - exp(-dt / tau)) (x - <x>), but the plain mean of the first steps.
Signal& RSTDP::above_baseline(Signal& trace) {
  const Tensor x = widened(trace), mean = x.size(1) == 1 ? x[0][0] : x[0].mean(0);
  if (!baseline_.defined() || baseline_.sizes() != mean.sizes()) {
    const OrdinaryTensors guard;
    baseline_ = mean.clone();
  }
  const double leak = -std::expm1(-synapses().post->dt() / *options.baseline_tau());
  baseline_.lerp_(mean, std::max(leak, 1 / static_cast<double>(lessons_)));
  Signal& centred = shaped_like(trace, centred_);
  centred.assign(x - baseline_);
  return centred;
}

void RSTDP::update() {
  if (!has_target()) return;
  Signal& reward = class_error(options.neurons_per_class(), std::nullopt, reward_);
  const double ms = static_cast<double>(lessons_++) * synapses().post->dt();
  const double pace = 1 / (1 + ms / options.anneal_ms().value_or(INFINITY));
  Signal& x = pre_trace()->signal();
  on_pre(pre_spikes(), product(post_trace()->signal(), reward, rewarded_),
         -pace * options.a_minus());
  on_post(options.baseline_tau() ? above_baseline(x) : x, product(post_spikes(), reward, rewarded_),
          pace * options.a_plus());
}

SNN_REGISTER(rule_types(), MSTDP, "MSTDP", "STDP times a reward", R"({"reward": 1})");
SNN_REGISTER(rule_types(), MSTDPET, "MSTDPET",
             "STDP into an eligibility trace, times a later reward", R"({"reward": 0.5})");
SNN_REGISTER(rule_types(), RSTDP, "RSTDP", "STDP times the error of each neuron's class",
             R"({"homeostasis": {"increment": 0.01, "target_rate": 100}})");

}  // namespace snn
