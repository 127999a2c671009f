#include "connections/learned_delays.h"

#include <torch/types.h>

#include "connections/rows.h"
#include "determinism.h"
#include "internals.h"
#include "tensor_memory.h"

namespace snn {

void decode(const Description& from, std::optional<LearnDelaysOptions>& value) {
  value.reset();
  if (from.is_null() || from == false) return;
  value.emplace().parse(from == true ? Description::object() : from);
}

LearnedDelays::LearnedDelays(LinearImpl& owner) : owner_(&owner) {
  const LinearOptions& options = owner.options;
  if (options.delay_ms() || options.max_delay_ms() || owner.max_delay() == owner.min_delay()) {
    throw OptionError({"learn_delays"},
                      "needs a range of delays in steps; set max_delay above delay");
  }
  owner.declare("delay_updates", updates_);
}

void LearnedDelays::start() {
  Tensor& learned = owner_->learned_delay;
  const Tensor drawn = owner_->delay.to(owner_->placement().wide().dtype);
  if (const auto known = owner_->named_parameters(false); known.contains("learned_delay")) {
    learned = known["learned_delay"];
    learned.set_data(drawn);
    learned.mutable_grad().reset();
  } else {
    learned = owner_->register_parameter("learned_delay", drawn, false);
  }
  owner_->watch_tensor("learned_delay", learned, {.wide = true});
  updates_ = 0;
  rounded_ = {version_of(learned), version_of(owner_->delay)};
}

void LearnedDelays::project() {
  const OrdinaryTensors guard;
  owner_->learned_delay.clamp_(owner_->min_delay(), owner_->max_delay());
}

void LearnedDelays::round() {
  const OrdinaryTensors guard;
  const Tensor &learned = owner_->learned_delay, &delay = owner_->delay;
  const Tensor whole =
      learned.nan_to_num().clamp(owner_->min_delay(), owner_->max_delay()).round_().to(at::kShort);
  if (!delay.is_cpu() || !whole.equal(delay)) delay.copy_(whole);
  rounded_ = {version_of(learned), version_of(delay)};
}

void LearnedDelays::follow_changes() {
  const Tensor &learned = owner_->learned_delay, &delay = owner_->delay;
  if (version_of(learned) != rounded_[0]) return round();
  if (version_of(delay) == rounded_[1]) return;
  const OrdinaryTensors guard;
  learned.copy_(at::where(learned.round() == delay, learned, delay.to(learned.scalar_type())));
  rounded_ = {version_of(learned), version_of(delay)};
}

// Writes through `data()`, as torch's optimisers make them, change no version. So each sample looks
// at the parameters afresh.
void LearnedDelays::prepare() {
  if (owner_->settings_.subtract_trace) {
    throw Error(owner_->label(),
                " cannot both subtract traces and learn its delays; leave out one");
  }
  if (owner_->observed()) blur_.reset();  // rules bypass the version counter too
  if (owner_->clock().step > 0) return;
  blur_.reset();
  const bool trained = std::exchange(trained_, owner_->is_training());
  if (owner_->tape() && !owner_->frozen()) project();
  if (!owner_->is_training() && (trained || owner_->delay.is_cpu())) round();
}

double LearnedDelays::sigma() const {
  const LearnDelaysOptions& options = *owner_->options.learn_delays();
  const double last = options.final_sigma();
  if (updates_ >= options.anneal()) return last;
  const double half_span = static_cast<double>(owner_->max_delay() - owner_->min_delay()) / 2;
  const double first = options.sigma().value_or(std::max(half_span, last));
  return first * std::pow(last / first,
                          static_cast<double>(updates_) / static_cast<double>(options.anneal()));
}

// The delays n, as `[delays, 1, 1]`.
Tensor LearnedDelays::taps() const {
  return at::arange(owner_->min_delay(), owner_->max_delay() + 1,
                    owner_->placement().wide().options())
      .view({-1, 1, 1});
}

// I_j[t] = sum_i sum_n w_ji k_ji[n] s_i[t - n], where k is the Gaussian scaled to a sum of 1.
void LearnedDelays::transmit(const SignalPtr& axons, const SignalPtr& output) {
  LinearImpl& link = *owner_;
  const std::array versions = {version_of(link.weight), version_of(link.learned_delay),
                               Version(nullptr, updates_)};
  if (!blur_ || std::exchange(blurred_, versions) != versions) {
    const double width = sigma();
    const Tensor weight = widened(link.weight).t().clone(at::MemoryFormat::Contiguous);
    // The floor keeps denormal numbers out of the weights.
    Tensor shares = (taps() - link.learned_delay.t().clamp(link.min_delay(), link.max_delay()))
                        .square_()
                        .mul_(-0.5 / (width * width));
    shares = shares.sub_(shares.amax(0)).clamp_min_(-40).exp_();
    shares.div_(shares.sum(0));
    blur_ = std::make_shared<Blur>(
        Blur{width, shares, (shares * weight).flatten(0, 1).contiguous(), weight});
    blurred_ = versions;
  }
  const Tensor& weights = blur_->weights;
  const bool by_events =
      axons->native() &&
      (link.exact() || cpu::gather_pays(sparse_rows(*axons, true), weights.size(1)));
  link.activity_.path = by_events ? "events" : axons->native() ? "dense" : "tensor";
  if (by_events) {
    cpu::gather(sparse_rows(*axons, true), weights.const_data_ptr<float>(), link.biases_,
                weights.size(1), output->write_data());
  } else {
    const Tensor current = widened(axons->tensor()).matmul(weights);
    output->assign(link.bias.defined() ? current.add_(link.bias) : current);
  }
  if (axons->native()) link.activity_.operations += axons->activity() * weights.size(1);

  Tape* const tape = link.tape();
  if (!tape || (link.frozen() && !axons->needs_gradient)) return;
  output->needs_gradient = axons->needs_values = true;
  if (!link.frozen()) {
    Internals::record_last(*tape, blur_.get(),
                           [this, tape, blur = blur_] { finish(*tape, *blur); });
    Internals::record_last(*tape, this, [this] { ++updates_; });
  }
  tape->record([this, tape, blur = blur_, axons, output, frozen = link.frozen(),
                values = by_events ? Tensor() : axons->tensor()] {
    in_fixed_order(owner_->exact(),
                   [&] { backward(*tape, *blur, *axons, values, *output, frozen); });
  });
}

// G_ji[n] = sum_t dE/dI_j[t] s_i[t - n] gathers on the tape.
void LearnedDelays::backward(Tape& tape, const Blur& blur, Signal& axons, const Tensor& values,
                             Signal& output, bool frozen) {
  if (!output.gradient.defined()) return;
  Signal g(std::exchange(output.gradient, {}), output.placement());
  const Tensor rows = widened(g.tensor()).flatten(0, 1);
  if (!frozen) {
    Tensor& sums = tape.adjoint(&blur, 0);
    if (!sums.defined()) sums = at::zeros_like(blur.weights);
    if (values.defined()) {
      sums.addmm_(widened(values).flatten(0, 1).t(), rows);
    } else {
      cpu::gather_transposed(sparse_rows(axons, true), g.data(), g.width(),
                             sums.mutable_data_ptr<float>());
    }
    owner_->add_bias_gradient(g);
  }
  if (!axons.needs_gradient) return;
  Tensor back = empty_rows({axons.rows()}, axons.width(), output.placement().wide());
  axons.add_gradient(
      at::mm_out(back, rows, blur.weights.t()).view({axons.steps(), axons.batch(), -1}));
}

// dE/dw = sum_n G[n] k[n], and dE/dd = w / sigma^2 * sum_n G[n] k[n] (n - sum_m m k[m]).
void LearnedDelays::finish(Tape& tape, const Blur& blur) {
  const Tensor& sums = tape.adjoint(&blur, 0);
  if (!sums.defined()) return;
  const Tensor terms = sums.view_as(blur.shares).mul_(blur.shares), n = taps();
  const Tensor& g_weight = gradient_of(owner_->weight).add_(terms.sum(0).t());
  if (owner_->mask.defined()) g_weight.mul_(owner_->mask);
  const Tensor moments = terms.mul_(n - (n * blur.shares).sum(0)).sum(0);
  gradient_of(owner_->learned_delay)
      .add_((moments * blur.weight).t(), 1 / (blur.sigma * blur.sigma));
}

}  // namespace snn
