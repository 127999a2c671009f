#include "snn/modules/trace.h"

#include "cpu/pointwise.h"
#include "device_kernels.h"
#include "snn/modules/functional.h"
#include "tensor_memory.h"

namespace snn {
namespace {

std::pair<double, double> decay_and_gain(const TraceOptions& options, double dt) {
  const auto values = [](std::optional<double> x) { return x ? std::optional<Values>(*x) : unset; };
  const auto tau = options.decay() ? options.tau() : options.tau().value_or(20);
  const Leak leak("", values(options.decay()), values(tau), options.form(), dt, 0);
  return {leak.decay.item<double>(), leak.scale.item<double>() * options.gain()};
}

Tensor decayed_trace(const Tensor& trace, const Tensor& spikes, double decay, double gain,
                     bool nearest) {
  return nearest ? at::where(spikes != 0, gain * spikes, decay * trace)
                 : decay * trace + gain * spikes;
}

}  // namespace

Tensor functional::trace_step(const Tensor& trace, const Tensor& spikes,
                              const TraceOptions& options, double dt) {
  const auto [decay, gain] = decay_and_gain(options, dt);
  return decayed_trace(trace, spikes, decay, gain, options.nearest());
}

Trace::Trace(Stateful& owner, const std::string& name, TraceOptions given, bool per_neuron)
    : options(std::move(given)) {
  if (options.decay() && options.tau()) {
    throw OptionError({name, "tau"}, "give either this or decay, not both");
  }
  const auto axis = [&](int64_t at) { return per_neuron ? Division(at) : Division(); };
  owner.declare(name, value, Lifetime::transient, axis(1));
  if (options.history() > 0) owner.declare(name + "_recent", recent, Lifetime::transient, axis(2));
  if (options.times())
    owner.declare(name + "_last_spike", last_spike, Lifetime::transient, axis(1));
}

void Trace::set_dt(double dt) {
  if (dt == dt_) return;
  std::tie(decay_, gain_) = decay_and_gain(options, dt);
  dt_ = dt;
}

void Trace::bind(const Signal& spikes, double dt) {
  set_dt(dt);
  if (value.defined() && value.is_same(bound_) && signal_->batch() == spikes.batch() &&
      signal_->shape() == spikes.shape() && signal_->placement() == spikes.placement()) {
    return;
  }
  const Shape sizes = spikes.shape().after({spikes.batch()});
  for (const Tensor* part : {&value, &last_spike}) {
    if (part->defined() && part->sizes() != c10::IntArrayRef(sizes)) {
      throw ShapeError("a trace of shape ", part->sizes(), " cannot follow spikes of shape ",
                       c10::IntArrayRef(sizes), "; call reset_state()");
    }
  }
  const OrdinaryTensors guard;
  const Tensor& step = step_ =
      empty_rows({1, spikes.batch()}, spikes.shape(), spikes.placement().wide());
  rows_ = spikes.native() ? step.mutable_data_ptr<float>() : nullptr;
  if (value.defined()) {
    step.copy_(value);
  } else if (rows_) {
    std::fill_n(rows_, step.numel(), 0.0F);
  } else {
    step.zero_();
  }
  bound_ = value = step[0];
  signal_ = std::make_shared<Signal>(step, spikes.placement());
}

void Trace::advance(Signal& spikes, double dt, int64_t first_step) {
  bind(spikes, dt);
  if (options.history() > 0 || options.times()) remember(spikes, first_step);
  if (!rows_ && device::can_launch<device::TraceSteps>(spikes.placement().queue())) {
    return device::launch(
        spikes.placement().queue(), value.numel(),
        device::TraceSteps{value.mutable_data_ptr<float>(), spikes.data(), spikes.steps(),
                           value.numel(), static_cast<float>(decay_), static_cast<float>(gain_),
                           options.nearest()});
  }
  for (int64_t t = 0; t < spikes.steps(); ++t) {
    decay();
    absorb(spikes, t);
  }
}

void Trace::fade(const Signal& spikes, double dt) {
  bind(spikes, dt);
  decay();
}

void Trace::decay() {
  signal_->changed();
  if (rows_)
    return cpu::scale(rows_, signal_->batch() * signal_->width(), static_cast<float>(decay_));
  value.mul_(decay_);
}

void Trace::absorb(Signal& spikes, int64_t t) {
  signal_->changed();
  const bool nearest = options.nearest();
  if (!rows_) {
    value.copy_(decayed_trace(value, widened(spikes.tensor()[t]), 1, gain_, nearest));
    return;
  }
  const auto gain = static_cast<float>(gain_);
  for (int64_t b = 0; b < spikes.batch(); ++b) {
    float* x = rows_ + b * spikes.width();
    const auto row = spikes.events()[t * spikes.batch() + b];
    for (int32_t e = 0; e < row.count; ++e) {
      x[row.index[e]] = (nearest ? 0 : x[row.index[e]]) + gain * row.at(e);
    }
  }
}

void Trace::remember(Signal& spikes, int64_t first_step) {
  const Tensor& values = spikes.tensor();
  if (const int64_t length = options.history(); length > 0) {
    if (!recent.defined())
      recent = values.new_zeros(spikes.shape().after({spikes.batch(), length}));
    recent = at::cat({values.flip(0).transpose(0, 1), recent.to(values.dtype())}, 1)
                 .narrow(1, 0, length)
                 .contiguous();
  }
  if (!options.times()) return;
  if (!last_spike.defined())
    last_spike = at::full(value.sizes(), -1, value.options().dtype(at::kLong));
  for (int64_t t = 0; t < spikes.steps(); ++t)
    last_spike.masked_fill_(values[t] != 0, first_step + t);
}

Signal& Trace::signal() {
  // A 16-bit signal is a rounded copy, which does not follow `value`.
  if (signal_ && signal_->placement().dtype != step_.scalar_type()) signal_->assign(step_);
  return *signal_;
}

}  // namespace snn
