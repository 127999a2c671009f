// How a connection carries spikes forward. backward.cpp carries gradients back.
#include "snn/modules/connection.h"

#include "connections/delay_line.h"
#include "connections/learned_delays.h"
#include "connections/short_term.h"
#include "cpu/delivery.h"
#include "device_kernels.h"
#include "internals.h"
#include "tensor_memory.h"

namespace snn {
namespace {

// Adds the weights of fans to their targets' currents, in order. Sparse synapses are rarely in
// cache, so each such fan waits its turn while its memory is fetched.
class FanQueue {
 public:
  FanQueue(const float* weights, bool one_weight, float* current)
      : weights_(weights), one_weight_(one_weight), current_(current) {}

  void add(const Fan& fan, float value) {
    if (one_weight_) return cpu::deliver_same(fan.partners, fan.count, value * *weights_, current_);
    if (fan.slots || !fan.partners || fan.slot_stride != 1) {
      finish();
      for (int64_t k = 0; k < fan.count; ++k)
        current_[fan.partner(k)] += value * weights_[fan.slot(k)];
      return;
    }
    if (added_ - done_ == kWaiting) deliver();
    const float* weights = weights_ + fan.first_slot;
    for (int64_t k = 0; k < std::min<int64_t>(fan.count, 128); k += 16) {
      __builtin_prefetch(weights + k);
      __builtin_prefetch(fan.partners + k);
    }
    waiting_[added_++ % kWaiting] = {weights, fan.partners, fan.count, value};
  }

  void finish() {
    while (done_ < added_) deliver();
  }

 private:
  void deliver() {
    const auto [weights, targets, count, value] = waiting_[done_++ % kWaiting];
    cpu::deliver_each(targets, weights, count, value, current_);
  }

  static constexpr size_t kWaiting = 4;
  struct {
    const float* weights;
    const int32_t* targets;
    int64_t count;
    float value;
  } waiting_[kWaiting];
  size_t added_ = 0, done_ = 0;
  const float* weights_;
  bool one_weight_;
  float* current_;
};

// In a 16-bit network traces are float32, and so are sums that take many additions.
bool needs_widening(const Tensor& a, const Tensor& b, bool long_sum) {
  const bool narrow = at::isReducedFloatingType(a.scalar_type());
  return narrow != at::isReducedFloatingType(b.scalar_type()) || (narrow && long_sum);
}

}  // namespace

bool ConnectionLayerImpl::meet_source(Module& source) {
  const auto* neuron = dynamic_cast<const NeuronImpl*>(&source);
  source_trace_ = neuron && neuron->trace() ? neuron->trace()->options : TraceOptions();
  source_trace_.history(0).times(false);
  follow_source_trace();
  return false;
}

void ConnectionLayerImpl::meet_target(Module& target) {
  const auto* neuron = dynamic_cast<const NeuronImpl*>(&target);
  if (neuron && neuron->subtracts_traces() && !settings_.subtract_trace) {
    settings_.subtract_trace = target_subtracts_ = true;
  } else if (neuron && neuron->spiking() && !neuron->subtracts_traces() && target_subtracts_) {
    throw Error(label(), " subtracts its traces for a Fede neuron, so it cannot feed ",
                target.label(), " as well or instead; give that a connection of its own");
  }
  follow_source_trace();
}

void ConnectionLayerImpl::check_targets(c10::ArrayRef<const Module*> targets) const {
  const auto subtracts = [](const Module* target) {
    return target->as<NeuronImpl>() && target->as<NeuronImpl>()->subtracts_traces();
  };
  if (!target_subtracts_ || targets.empty() || std::ranges::any_of(targets, subtracts)) return;
  throw Error(label(), " subtracts its traces for a Fede neuron that it no longer feeds; replace ",
              "the connection too, or put that neuron back");
}

// Fede's neuron wants traces subtracted: the source's kind, unless the options name one.
void ConnectionLayerImpl::follow_source_trace() {
  if (!settings_.subtract_trace || settings_.trace) return;
  if (trace_ && trace_->options.describe() == source_trace_.describe()) return;
  if (!trace_) {
    trace_ = std::make_unique<Trace>(*this, "trace", source_trace_, false);
    return;
  }
  // Rebuilt in place, since a rule may share it.
  const Tensor value = trace_->value;
  std::destroy_at(trace_.get());
  std::construct_at(trace_.get(), *this, "trace", source_trace_, false)->value = value;
}

// `to()`, `torch::load` and users may replace or write to the tensors between calls.
void ConnectionLayerImpl::bind_tensors() {
  const bool bias_fits = !bias.defined() || (bias.dim() == 1 && bias.size(0) == target_shape_[0]);
  if (!bias_fits || (mask.defined() && mask.sizes() != weight.sizes())) {
    throw ShapeError(label(), " has weights ", weight.sizes(), ", but a ",
                     bias_fits ? "mask " : "bias ", (bias_fits ? mask : bias).sizes(),
                     "; assign one that fits them");
  }
  const auto make_contiguous = [](const Tensor& tensor) {
    const OrdinaryTensors guard;
    tensor.set_data(tensor.contiguous());
  };
  if (bias.defined() && !bias.is_contiguous()) make_contiguous(bias);
  one_weight_ = weight.dim() == 1 && weight.stride(0) == 0 && weight.numel() > 0 && shares_weight();
  if (weight.dim() == 1 && !weight.is_contiguous() && !one_weight_) make_contiguous(weight);
  for (const Tensor* tensor : {&weight, &mask, &delay}) {
    if (!tensor->defined() || weight_strides_.empty() ||
        tensor->strides() == c10::IntArrayRef(weight_strides_)) {
      continue;
    }
    const OrdinaryTensors guard;
    tensor->set_data(
        at::empty_strided(weight.sizes(), weight_strides_, tensor->options()).copy_(*tensor));
  }
  if (mask.defined() && masked_versions_ != std::array{version_of(weight), version_of(mask)}) {
    weight.mul_(mask);
    masked_versions_ = {version_of(weight), version_of(mask)};
  }
  if (has_synapse_delays() && delay.numel() && version_of(delay) != delay_version_) {
    const Tensor steps = delay.cpu();
    const auto [shortest, longest] = steps.aminmax();
    if (shortest.item<int64_t>() < min_delay_ || longest.item<int64_t>() > max_delay_) {
      throw Error(label(), " was built for delays of ", min_delay_, " to ", max_delay_,
                  " steps, but ", "now holds others; build it with delay options that span them");
    }
    delay_version_ = version_of(delay);
    host_delay_ = steps;
    ++delays_revision_;
    delays_ = host_delay_.const_data_ptr<int16_t>();
  }
  if (!placement().native()) return;
  weights_ = weight.const_data_ptr<float>();
  biases_ = bias.defined() ? bias.const_data_ptr<float>() : nullptr;
}

void ConnectionLayerImpl::bind_shape(const Shape& sources) {
  target_shape_ = bind_sources(sources);
  if (sources != source_shape_) fan_out_.reset();
  source_shape_ = sources;
  source_count_ = sources.numel();
}

Shape ConnectionLayerImpl::prepare(const Shape& input) {
  if (!delay_problem_.empty()) throw Error(label(), ": ", delay_problem_);
  if (!has_synapse_delays() && delay.defined()) {
    throw Error(label(), " was built with one delay for all synapses, so the tensor 'delay' would ",
                "have no effect; build it with the option delay or max_delay");
  }
  bind_shape(input);
  if (learned_delays_) learned_delays_->prepare();
  bind_tensors();
  if (trace_) within("trace", [&] { trace_->set_dt(dt()); });
  if (short_term_ && (observed() || trace_ || tape())) {
    throw Error(label(), " has short-term plasticity, so it can have no learning rule, trace or ",
                "gradient; leave out one or the other");
  }
  if (short_term_) short_term_->bind(clock().batch, source_count_, dt());
  if (max_delay_ > 0) line_->bind(min_delay_, max_delay_, clock(), input, placement());
  return target_shape_;
}

void ConnectionLayerImpl::process(Ports inputs, SignalPtr& output) {
  Tape* const recorder = tape();
  SignalPtr delayed = short_term_ && inputs[0] ? short_term_->scale(*inputs[0]) : nullptr;
  if (max_delay_ > 0) {
    delayed =
        inputs[0] ? line_->pass(delayed ? delayed : inputs[0], recorder) : line_->receive(recorder);
  }
  const SignalPtr& axons = delayed ? delayed : inputs[0];
  if (observed() ? arrivals_ != axons : arrivals_ != nullptr)
    arrivals_ = observed() ? axons : nullptr;
  if (observed() && is_training())
    wired_version_ = {nullptr, -1};  // rules bypass the version counter

  if (learned_delays_ && is_training()) {
    if (trace_) trace_->advance(*axons, dt(), clock().step);
    return learned_delays_->transmit(axons, output);
  }
  const bool by_events =
      axons->native() && (exact() || has_synapse_delays() || prefers_events(*axons));
  activity_.path = by_events ? "events" : axons->native() ? "dense" : "tensor";
  const bool by_kernels = by_events || (axons->native() && has_dense_kernels(axons->rows()));
  if (output->width() == 0) {
    output->write_silence();
  } else if (!by_kernels) {
    Tensor current = transmit(axons->tensor().flatten(0, 1), weight);
    if (bias.defined()) {
      current.add_(target_shape_.is_image() ? bias.view({-1, 1, 1})
                   : has_channels_first()   ? bias.view({-1, 1})
                                            : bias);
    }
    output->assign(current.unflatten(0, {output->steps(), output->batch()}));
    count_operations(*axons);
  } else if (!biases_ && axons->activity() == 0) {
    output->write_silence();
  } else {
    const int64_t before = activity_.operations;
    has_synapse_delays() ? ConnectionLayerImpl::propagate(*axons, *output)
    : by_events          ? propagate(*axons, *output)
                         : propagate_dense(*axons, *output);
    if (mask.defined()) {  // the kernels count masked synapses too
      activity_.operations = before;
      count_operations(*axons);
    }
  }

  if (settings_.subtract_trace) {
    subtract_traces(*axons, *output);
  } else if (trace_) {
    trace_->advance(*axons, dt(), clock().step);
  }
  if (!recorder || (frozen() && !axons->needs_gradient)) return;
  if (settings_.subtract_trace && axons->needs_gradient) {
    throw Error(label(), " passes no gradient through its traces; freeze what comes before it");
  }
  record_backward(*recorder, axons, output, by_kernels);
}

// For each axon, the number of synapses that it has: the transposed map of ones, as int64.
const Tensor& ConnectionLayerImpl::fan_out() {
  c10::SmallVector<Version, 4> versions;
  for (const Tensor& buffer : structure_) versions.push_back(version_of(buffer));
  versions.push_back(version_of(mask));
  if (fan_out_.defined() && fan_out_.device() == placement().device &&
      std::ranges::equal(versions, fan_out_versions_)) {
    return fan_out_;
  }
  fan_out_versions_.assign(versions.begin(), versions.end());
  synapse_count_ = -1;
  const auto options = placement().wide().options();
  try {
    const Tensor sums =
        transmit_back(at::ones(target_shape_.after({1}), options), widened(existing()));
    fan_out_ = to_rows(sums, sums.sizes().slice(1)).round().to(at::kLong).reshape(-1).contiguous();
  } catch (const std::exception&) {  // a user's connection for inference may have no transpose
    const int64_t axons = source_count_ * (max_delay_ - min_delay_ + 1);
    fan_out_ = at::full({axons}, weight.numel() * sharing() / axons, options.dtype(at::kLong));
  }
  return fan_out_;
}

// A synaptic operation is one non-zero input at one synapse that exists, whatever work a path does.
void ConnectionLayerImpl::count_operations(Signal& axons) {
  if (!axons.native()) {
    if (!Internals::counts_activity(*this)) return;
    const Tensor active = to_rows(axons.tensor(), axons.shape()).ne(0).sum({0, 1});
    return Internals::count_operations(*this, (active * fan_out()).sum());
  }
  if (axons.activity() == 0) return;
  const auto* synapses = fan_out().const_data_ptr<int64_t>();
  int64_t total = 0;
  for (int64_t r = 0; r < axons.rows(); ++r) {
    const auto row = axons.events()[r];
    const bool all_active = row.count == axons.width();
    if (all_active && synapse_count_ < 0) {
      synapse_count_ = std::accumulate(synapses, synapses + row.count, int64_t{0});
    }
    if (all_active) total += synapse_count_;
    for (int32_t e = 0; !all_active && e < row.count; ++e) total += synapses[row.index[e]];
  }
  activity_.operations += total;
}

void ConnectionLayerImpl::absorb(const SignalPtr& input) {
  expect_input(source_shape_, input->shape());
  line_->send(short_term_ ? short_term_->scale(*input) : input, tape());
}

void ConnectionLayerImpl::subtract_traces(Signal& axons, Signal& output) {
  Signal step(1, axons.batch(), axons.shape(), placement());
  std::vector<Tensor> sums;
  const Tensor synapses = existing();
  for (int64_t t = 0; t < axons.steps(); ++t) {
    step.take_step(axons, t);
    trace_->advance(step, dt(), clock().step + t);
    sums.push_back(transmit(trace_->value, synapses));
  }
  output.assign(output.tensor() - at::stack(sums));
}

void ConnectionLayerImpl::propagate(Signal& input, Signal& output) {
  const Events& events = input.events();
  float* const rows = output.write_zeros();
  const int64_t channels = biases_ ? bias.numel() : 0;
  for (int64_t r = 0; r < input.rows(); ++r) {
    float* const current = rows + r * output.width();
    for (int64_t k = 0; k < channels && has_channels_first(); ++k) {
      std::fill_n(current + k * target_shape_[1], target_shape_[1], biases_[k]);
    }
    for (int64_t n = 0; biases_ && !has_channels_first() && n < output.width(); n += channels) {
      std::copy_n(biases_, channels, current + n);
    }
    const auto row = events[r];
    FanQueue fans(weights_, one_weight_, current);
    for (int32_t e = 0; e < row.count; ++e) {
      const Fan fan = outgoing(row.index[e]);
      fans.add(fan, row.at(e));
      activity_.operations += fan.count;
    }
    fans.finish();
  }
}

// The sources as the synapses of one delay see them.
Tensor ConnectionLayerImpl::with_delay_of(const Tensor& axons, int64_t steps) const {
  return from_rows(axons.narrow(-1, (steps - min_delay_) * source_count_, source_count_),
                   source_shape_);
}

Tensor ConnectionLayerImpl::transmit(const Tensor& axons, const Tensor& weights) const {
  if (needs_widening(axons, weights, has_synapse_delays())) {
    return transmit(widened(axons), widened(weights));
  }
  if (!has_synapse_delays()) return apply_weights(axons, weights);
  if (const auto queue = placement().queue();
      weight.dim() == 2 && device::can_launch<device::DelayedSums>(queue)) {
    const Tensor rows = axons.contiguous(), values = weights.t().contiguous();
    Tensor sums = rows.new_empty({rows.size(0), weight.size(0)});
    device::launch(
        queue, sums.numel(),
        device::DelayedSums{rows.const_data_ptr<float>(), values.const_data_ptr<float>(),
                            delay.const_data_ptr<int16_t>(), min_delay_, source_count_,
                            rows.size(1), weight.size(0), sums.mutable_data_ptr<float>()});
    return sums;
  }
  Tensor sum = apply_weights(with_delay_of(axons, min_delay_), weights * (delay == min_delay_));
  for (int64_t d = min_delay_ + 1; d <= max_delay_; ++d) {
    sum.add_(apply_weights(with_delay_of(axons, d), weights * (delay == d)));
  }
  return sum;
}

Tensor ConnectionLayerImpl::correlate(const Tensor& axons, const Tensor& targets) const {
  if (needs_widening(axons, targets, false)) return correlate(widened(axons), widened(targets));
  if (!has_synapse_delays()) return outer(axons, targets);
  const Tensor sum = at::zeros_like(weight, axons.scalar_type());
  for (int64_t d = min_delay_; d <= max_delay_; ++d)
    sum.add_(outer(with_delay_of(axons, d), targets) * (delay == d));
  return sum;
}

Tensor ConnectionLayerImpl::existing() const {
  return mask.defined() ? mask.to(weight.scalar_type()) : at::ones_like(weight);
}

Tensor ConnectionLayerImpl::target_of_weights() const {
  Shape sizes(std::vector<int64_t>(weight.dim(), 1));
  sizes[0] = weight.size(0);
  return at::arange(weight.size(0), weight.options().dtype(at::kLong)).view(sizes);
}

Tensor ConnectionLayerImpl::synapse_trace() {
  if (!trace_ || !trace_->value.defined() || target_shape_.empty()) {
    throw Error(label(), " has no trace; give it the option trace, and run a step");
  }
  const Tensor ones = at::ones(target_shape_.after({1}), placement().options());
  std::vector<Tensor> samples;
  for (const Tensor& sample : trace_->value.split(1)) samples.push_back(correlate(sample, ones));
  return at::stack(samples) / sharing();
}

Fan ConnectionLayerImpl::outgoing(int64_t axon) {
  if (!has_synapse_delays()) return from_source(axon);
  return with_delay(from_source(axon % source_count_), min_delay_ + axon / source_count_);
}

Fan ConnectionLayerImpl::with_delay(const Fan& fan, int64_t steps) {
  fan_slots_.clear();
  fan_partners_.clear();
  for (int64_t k = 0; k < fan.count; ++k) {
    if (delays_[fan.slot(k)] != steps) continue;
    fan_slots_.push_back(fan.slot(k));
    fan_partners_.push_back(fan.partner(k));
  }
  return {.count = std::ssize(fan_slots_),
          .slots = fan_slots_.data(),
          .partners = fan_partners_.data()};
}

Fan ConnectionLayerImpl::incoming(int64_t target) {
  Fan fan = to_target(target);
  if (!has_synapse_delays()) return fan;
  fan_partners_.resize(fan.count);
  for (int64_t k = 0; k < fan.count; ++k) {
    fan_partners_[k] =
        static_cast<int32_t>((delays_[fan.slot(k)] - min_delay_) * source_count_ + fan.partner(k));
  }
  fan.partners = fan_partners_.data();
  return fan;
}

}  // namespace snn
