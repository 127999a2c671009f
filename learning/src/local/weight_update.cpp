// The changes of weight that all local rules are made of.
#include "device_kernels.h"
#include "snn/core/distributed.h"
#include "snn/learning/local_rule.h"
#include "tensor_memory.h"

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
  if (!changeable_.defined() || mask_version_ != version_of(link.mask)) {
    const Tensor given = settings_.plastic->tensor() != 0;
    changeable_ = at::empty_like(link.weight, at::kBool)
                      .copy_(link.part() ? link.part()->select(given) : given);
    if (link.mask.defined()) changeable_.logical_and_(link.mask);
    mask_version_ = version_of(link.mask);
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
  if (rate == 0 || (pre.native() && driver.activity() == 0)) return;
  rate /= divisor(pre.batch());
  if (!pre.native()) return add(rate * link.correlate(pre.tensor()[0], post.tensor()[0]), mu);

  const auto clip = clipper(link.weight, changeable(), settings_, mu);
  // Where a weight gets several changes that must be summed before it is clipped, they are staged.
  const bool direct = pre.batch() * link.sharing() == 1 || (!settings_.w_min && !settings_.w_max);
  const bool plain = direct && mu == 0 && !clip.changeable;
  const auto change = [&](int64_t slot, float amount) {
    direct ? clip(slot, amount) : stage(slot, amount);
  };
  for (int64_t b = 0; b < pre.batch(); ++b) {
    const auto row = driver.events()[b];
    for (int32_t e = 0; e < row.count; ++e) {
      const Fan fan = by_pre ? link.outgoing(row.index[e]) : link.incoming(row.index[e]);
      const float amount = static_cast<float>(rate) * row.at(e);
      // A fan that reaches every neuron in order needs to visit only the active ones.
      const bool whole = !fan.partners && !fan.slots && fan.count == other.width();
      if (whole && (fan.slot_stride > 1 || other.events().count[b] * 12 < fan.count)) {
        const auto active = other.events()[b];
        if (plain) {
          cpu::add_clipped(clip.w + fan.first_slot, fan.slot_stride, active, amount, clip.low,
                           clip.high);
          continue;
        }
        for (int32_t k = 0; k < active.count; ++k)
          change(fan.slot(active.index[k]), amount * active.at(k));
        continue;
      }
      const float* factors = other.data() + b * other.width();
      if (whole && plain) {
        cpu::add_clipped(clip.w + fan.first_slot, factors, fan.count, amount, clip.low, clip.high);
      } else {
        for (int64_t k = 0; k < fan.count; ++k)
          change(fan.slot(k), amount * factors[fan.partner(k)]);
      }
    }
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
  if (staged_slots_.empty()) return;
  const auto clip = clipper(synapses_.connection->weight, changeable(), settings_, mu);
  for (const int64_t slot : staged_slots_) clip(slot, std::exchange(staged_[slot], 0.0F));
  staged_slots_.clear();
}

void LocalRule::add(const Tensor& given, double mu) {
  const Tensor& w = synapses_.connection->weight;
  if (const auto queue = placement().queue(); device::can_launch<device::WeightUpdate>(queue)) {
    const Tensor changes = given.strides() == w.strides() ? given : at::empty_like(w).copy_(given);
    return device::launch(queue, w.numel(),
                          device::WeightUpdate{clipper(w, changeable(), settings_, mu),
                                               changes.const_data_ptr<float>()});
  }
  Tensor change = changeable().defined() ? given * changeable() : given;
  if (mu != 0) {
    change = change *
             at::where(change > 0, *settings_.w_max - w, w - *settings_.w_min).clamp_min(0).pow(mu);
  }
  if (!settings_.w_min && !settings_.w_max) {
    w.add_(change);
    return;
  }
  w.copy_(at::where(change != 0, (w + change).clamp(settings_.w_min, settings_.w_max), w));
}

// Scales each neuron's (or filter's) changeable weights so that the magnitudes of all sum to the
// target.
void LocalRule::normalize() {
  if (!settings_.normalize || !std::exchange(unnormalized_, 0)) return;
  const ConnectionLayerImpl& link = *synapses_.connection;
  const Tensor& w = link.weight;
  const double target = *settings_.normalize;
  if (w.numel() == 0) return;
  if (placement().native() && w.dim() > 1 && w.stride(0) == 1 && !settings_.plastic) {
    return cpu::normalize_columns(w.mutable_data_ptr<float>(), w.numel() / w.size(0), w.size(0),
                                  static_cast<float>(target));
  }
  const Tensor owner = link.target_of_weights().expand_as(w);
  const int64_t neurons = w.dim() > 1   ? w.size(0)
                          : link.part() ? link.part()->size()
                                        : link.output_shape()->numel();
  const auto sums = [&](const Tensor& values) {
    return at::zeros({neurons}, w.options()).index_add_(0, owner.reshape(-1), values.reshape(-1));
  };
  const Tensor free = settings_.plastic ? changeable() : at::ones_like(w, at::kBool);
  const Tensor movable = sums(w.abs() * free), room = (target - sums(w.abs() * ~free)).clamp_min(0);
  const Tensor factor =
      at::where(movable > 0, room / movable, 1.0).index_select(0, owner.reshape(-1));
  w.copy_(at::where(free, w * factor.view(w.sizes()), w));
}

}  // namespace snn
