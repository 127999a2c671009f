// The weight updates that all local rules are built from.
#include "constraints.h"
#include "cpu/pointwise.h"
#include "determinism.h"
#include "rule_kernels.h"
#include "rule_math.h"
#include "snn/core/distributed.h"
#include "snn/learning/local_rule.h"
#include "tracking.h"
#include "transfers.h"

namespace snn {
namespace {

device::Clipper clipper(const Tensor& weight, const Tensor& mask, const LocalRuleSettings& settings,
                        double mu) {
  return {weight.mutable_data_ptr<float>(), mask.defined() ? mask.const_data_ptr<bool>() : nullptr,
          static_cast<float>(settings.w_min.value_or(-INFINITY)),
          static_cast<float>(settings.w_max.value_or(INFINITY)), static_cast<float>(mu)};
}

}  // namespace

double LocalRule::divisor(int64_t batch) const {
  return settings_.mean ? static_cast<double>(batch * synapses_.connection->sharing()) : 1;
}

const Tensor& LocalRule::changeable() {
  const ConnectionLayerImpl& link = *synapses_.connection;
  if (!settings_.plastic) return link.mask;
  if (!changeable_.defined() || tracking_->mask.differs(link.mask)) {
    check_plastic();
    const Tensor given = settings_.plastic->tensor() != 0;
    changeable_ =
        at::empty_like(link.weight, at::kBool)
            .copy_(upload(link.part() ? link.part()->select(given) : given, placement().device));
    if (link.mask.defined()) changeable_.logical_and_(link.mask);
    tracking_->mask = TensorWatch(link.mask);
  }
  return changeable_;
}

void LocalRule::on_pre(Signal& pre, Signal& post, double rate, double mu) {
  correlate(pre, post, rate, mu, true);
}

void LocalRule::on_post(Signal& pre, Signal& post, double rate, double mu) {
  correlate(pre, post, rate, mu, false);
}

void LocalRule::correlate(Signal& pre, Signal& post, double rate, double mu, bool by_pre) {
  ConnectionLayerImpl& link = *synapses_.connection;
  Signal& driver = by_pre ? pre : post;
  Signal& other = by_pre ? post : pre;
  const bool native = pre.native() && post.native();
  if (!(std::abs(rate) <= std::numeric_limits<float>::max())) refuse_update(link);
  if (rate == 0 || (native && driver.activity() == 0)) return;
  rate /= divisor(pre.batch());
  if (!native) {
    const Tensor pairs = correlation(link, widened(pre)[0], widened(post)[0]);
    if (!add_by_kernel(pairs, rate, mu)) add(rate * pairs, mu);
    return;
  }

  const auto apply = clipper(link.weight, changeable(), settings_, mu);
  // Where a weight gets several changes that must be summed before it is clipped, they are staged.
  const bool direct = pre.batch() * link.sharing() == 1 || (!settings_.w_min && !settings_.w_max);
  const bool plain = direct && mu == 0 && !apply.changeable;
  const auto fan_of = by_pre ? &ConnectionLayerImpl::outgoing : &ConnectionLayerImpl::incoming;
  const auto change = [&](int64_t slot, float amount) {
    direct ? apply(slot, amount) : stage(slot, amount);
  };
  for (int64_t b = 0; b < pre.batch(); ++b) {
    const auto row = driver.events()[b];
    c10::SmallVector<float*, 64> alike;  // fans that all get the same changes
    for (int32_t e = 0; e < row.count; ++e) {
      const Fan fan = (link.*fan_of)(row.index[e]);
      const float amount = static_cast<float>(rate) * row.at(e);
      // A fan that reaches every neuron in order needs to visit only the active ones.
      const bool whole = !fan.partners && !fan.slots && fan.count == other.width();
      float* const first = apply.w + fan.first_slot;
      if (whole && (fan.slot_stride > 1 || other.events().count[b] * 12 < fan.count)) {
        const auto active = other.events()[b];
        if (!plain) {
          for (int32_t k = 0; k < active.count; ++k)
            change(fan.slot(active.index[k]), amount * active.at(k));
        } else if (!row.value && fan.slot_stride == 1) {
          alike.push_back(first);
        } else {
          cpu::add_clipped({&first, 1}, fan.slot_stride, active, amount, apply.low, apply.high);
        }
        continue;
      }
      const float* factors = other.data() + b * other.width();
      if (whole && plain) {
        cpu::add_clipped(first, factors, fan.count, amount, apply.low, apply.high);
      } else {
        for (int64_t k = 0; k < fan.count; ++k)
          change(fan.slot(k), amount * factors[fan.partner(k)]);
      }
    }
    if (!alike.empty())
      cpu::add_clipped({alike.data(), alike.size()}, 1, other.events()[b], static_cast<float>(rate),
                       apply.low, apply.high);
  }
  if (!direct) commit(mu);
}

void LocalRule::stage(int64_t slot, float change) {
  if (change == 0) return;
  if (slot >= std::ssize(staged_)) staged_.resize(synapses_.connection->weight.numel());
  if (staged_[slot] == 0) staged_slots_.push_back(slot);
  staged_[slot] += change;
}

void LocalRule::commit(double mu) {
  follow_connection();
  if (staged_slots_.empty()) return;
  if (!std::ranges::all_of(staged_slots_, [&](int64_t s) { return std::isfinite(staged_[s]); })) {
    staged_.clear();
    staged_slots_.clear();
    refuse_update(*synapses_.connection);
  }
  const auto apply = clipper(synapses_.connection->weight, changeable(), settings_, mu);
  for (const int64_t slot : staged_slots_) apply(slot, std::exchange(staged_[slot], 0.0F));
  staged_slots_.clear();
}

void LocalRule::change_weights(const std::function<void(const Tensor&)>& change) {
  const torch::NoGradGuard no_autograd;  // under the bridge, weights require a gradient
  tracking_->weights.update(synapses_.connection->weight, change);
}

// Adds rate * `given` in one launch, or returns false where there is no kernel for it.
bool LocalRule::add_by_kernel(const Tensor& given, double rate, double mu) {
  const auto queue = placement().queue();
  if (!device::can_launch<device::WeightUpdate>(queue)) return false;
  follow_connection();
  const Tensor& w = synapses_.connection->weight;
  const bool alike = given.strides() == w.strides() && given.sizes() == w.sizes() &&
                     given.dtype() == w.dtype() && given.device() == w.device();
  const Tensor changes = alike ? given : at::empty_like(w).copy_(given);
  device::launch(queue, w.numel(),
                 device::WeightUpdate{clipper(w, changeable(), settings_, mu),
                                      changes.const_data_ptr<float>(), static_cast<float>(rate)});
  return true;
}

void LocalRule::add(const Tensor& given, double mu) {
  follow_connection();
  // On a GPU, the check would force a synchronisation in every step.
  if (given.is_cpu() && !std::isfinite(widened(given).sum().item<double>())) {
    refuse_update(*synapses_.connection);
  }
  if (add_by_kernel(given, 1, mu)) return;
  change_weights([&](const Tensor& weights) {
    Tensor change = changeable().defined() ? widened(given) * changeable() : widened(given);
    if (mu != 0) {
      const Tensor room =
          at::where(change > 0, *settings_.w_max - weights, weights - *settings_.w_min);
      change = change * room.clamp_min(0).pow(mu);
    }
    weights.add_(change);
    if (settings_.w_min || settings_.w_max) {
      clip_weights(weights, change != 0, settings_.w_min, settings_.w_max);
    }
  });
}

void LocalRule::clip() {
  if (!settings_.w_min && !settings_.w_max) return;
  follow_connection();
  clip_weights(synapses_.connection->weight, changeable(), settings_.w_min, settings_.w_max);
}

void LocalRule::normalize() {
  if (!settings_.normalize || !std::exchange(unnormalized_, 0)) return;
  if (synapses_.connection->weight.numel() == 0) return;
  change_weights([this](const Tensor& weights) { rescale(weights); });
  clip();
}

// Scales each neuron's (or filter's) plastic weights so that all its weights have the target
// norm.
void LocalRule::rescale(const Tensor& w) {
  const ConnectionLayerImpl& link = *synapses_.connection;
  const double target = *settings_.normalize;
  if (placement().native() && w.dim() > 1 && w.stride(0) == 1 && !settings_.plastic) {
    return cpu::normalize_columns(w.mutable_data_ptr<float>(), w.numel() / w.size(0), w.size(0),
                                  static_cast<float>(target), settings_.euclidean);
  }
  const Tensor owner = link.target_of_weights().expand_as(w);
  const int64_t neurons = w.dim() > 1   ? w.size(0)
                          : link.part() ? link.part()->size()
                                        : link.output_shape()->numel();
  const auto sums = [&](const Tensor& values) {
    if (w.dim() > 1 && !w.is_cpu()) return values.flatten(1).sum(1);
    return add_at(at::zeros({neurons}, w.options()), 0, owner.reshape(-1), values.reshape(-1),
                  exact_on_device(link));
  };
  const Tensor free = settings_.plastic ? changeable() : at::ones_like(w, at::kBool);
  const Tensor terms = settings_.euclidean ? w.square() : w.abs();
  const double total = settings_.euclidean ? target * target : target;
  const Tensor movable = sums(terms * free), room = (total - sums(terms * ~free)).clamp_min(0);
  const Tensor ratio = at::where(movable > 0, room / movable, 1.0);
  const Tensor factor =
      (settings_.euclidean ? ratio.sqrt() : ratio).index_select(0, owner.reshape(-1));
  w.copy_(at::where(free, w * factor.view(w.sizes()), w));
}

}  // namespace snn
