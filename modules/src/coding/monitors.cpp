#include "snn/modules/monitors.h"

#include <cstring>

namespace snn {

SpikeMonitorImpl::SpikeMonitorImpl(const SpikeMonitorOptions& given) : Configured(given) {
  declare({"spikes", Lifetime::transient, [this] { return spikes(); },
           [this](const Tensor& value) {
             const Tensor rows = value.to(at::kCPU, at::kLong).contiguous();
             waiting_.clear();
             spikes_.resize(rows.numel() / 3);
             if (rows.numel()) std::memcpy(spikes_.data(), rows.const_data_ptr(), rows.nbytes());
           },
           [](const Tensor& value) {
             return value.numel() ? expect_shape({value.numel() / 3, 3}, value) : "";
           }});
}

Tensor SpikeMonitorImpl::spikes() const {
  fetch();
  const Tensor rows = at::empty({std::ssize(spikes_), 3}, at::kLong);
  if (rows.numel()) std::memcpy(rows.mutable_data_ptr(), spikes_.data(), rows.nbytes());
  return rows;
}

void SpikeMonitorImpl::process(Ports inputs, SignalPtr& output) {
  output = inputs[0];
  if (output->native()) {
    fetch();
    return list(*output, clock().step);
  }
  waiting_.emplace_back(clock().step, output->tensor() != 0);
}

void SpikeMonitorImpl::clear() {
  spikes_.clear();
  waiting_.clear();
}

void SpikeMonitorImpl::fetch() const {
  // Each copy waits for the device, so calls that follow one another come over together.
  const auto calls = std::exchange(waiting_, {});
  for (auto call = calls.begin(); call != calls.end();) {
    const auto& [first_step, first] = *call;
    std::vector<Tensor> parts;
    for (int64_t step = first_step; call != calls.end() && call->first == step &&
                                    call->second.sizes().slice(1) == first.sizes().slice(1);
         ++call) {
      step += parts.emplace_back(call->second).size(0);
    }
    Signal host(at::cat(parts).cpu(), {});
    list(host, first_step);
  }
}

void SpikeMonitorImpl::list(Signal& input, int64_t first_step) const {
  const int64_t channels = input.shape().is_image() ? input.shape()[0] : 1;
  const int64_t places = input.width() / channels, limit = options.first().value_or(input.width());
  for (int64_t r = 0; r < input.rows(); ++r) {
    const auto row = input.events()[r];
    const auto first = std::ssize(spikes_);
    for (int32_t e = 0; e < row.count; ++e) {
      const int64_t neuron = row.index[e] % channels * places + row.index[e] / channels;
      if (neuron < limit)
        spikes_.push_back({first_step + r / input.batch(), r % input.batch(), neuron});
    }
    if (channels > 1) std::sort(spikes_.begin() + first, spikes_.end());
  }
}

detail::SeriesMonitor::SeriesMonitor() {
  declare({"series", Lifetime::transient, [this] { return series(); },
           [this](const Tensor& value) {
             rows_.clear();
             if (value.numel()) rows_.push_back(placement().wide().convert(value, true));
           }});
}

Tensor detail::SeriesMonitor::series() const {
  return rows_.empty() ? at::empty({0}) : at::cat(rows_);
}

bool StateMonitorImpl::meet_source(Module& source) {
  source_.reset();
  if (dynamic_cast<NeuronImpl*>(&source)) source_ = source.weak_from_this();
  return true;
}

Shape StateMonitorImpl::prepare(const Shape& input) {
  const auto source = source_.lock();
  if (!source) throw Error(label(), " must be fed by a population of neurons, in a network");
  static_cast<NeuronImpl&>(*source).state(options.variable());
  if (const auto& neurons = options.neurons()) {
    if (!neurons->empty() && std::ranges::max(*neurons) >= input.numel()) {
      throw Error(label(), " asks for neuron ", std::ranges::max(*neurons), " of ", input.numel());
    }
    if (!chosen_.defined()) chosen_ = at::tensor(*neurons, at::kLong).to(placement().device);
  }
  return input;
}

void StateMonitorImpl::process(Ports inputs, SignalPtr& output) {
  output = inputs[0];
  if (clock().step % options.every() != 0) return;
  const Tensor state =
      static_cast<NeuronImpl&>(*source_.lock()).whole_state(options.variable()).flatten(1);
  rows_.push_back((chosen_.defined() ? state.index_select(1, chosen_) : state).unsqueeze(0));
}

RateMonitorImpl::RateMonitorImpl(const RateMonitorOptions& given) : Configured(given) {
  declare("open", open_, Lifetime::transient);
  declare("neurons", neurons_);
}

Tensor RateMonitorImpl::rates() const {
  const double seconds = static_cast<double>(options.window()) * dt() / 1000;
  return series().to(placement().wide().dtype) / (seconds * static_cast<double>(neurons_));
}

void RateMonitorImpl::process(Ports inputs, SignalPtr& output) {
  output = inputs[0];
  neurons_ = output->width();
  const int64_t steps = output->steps(), batch = output->batch(), window = options.window();
  const Tensor counts =
      output->native()
          ? at::from_blob(output->events().count, {steps, batch}, at::kInt).to(at::kLong)
          : output->tensor().ne(0).flatten(2).sum(2);
  const int64_t skipped = open_.defined() ? 0 : (window - clock().step % window) % window;
  if (skipped >= steps) return;
  // Running totals at the ends of the bins, from the start of the unfinished one.
  Tensor totals = counts.slice(0, skipped).cumsum(0);
  if (open_.defined()) totals += open_;
  const Tensor ends =
      totals.slice(0, window - 1 - (clock().step + skipped) % window, steps, window);
  open_ = totals[-1].clone();
  if (ends.size(0) == 0) return;
  rows_.push_back(ends.diff(1, 0, at::zeros({1, batch}, totals.options())));
  open_ -= ends[-1];
}

SNN_REGISTER(module_types(), SpikeMonitorImpl, "SpikeMonitor", "records who fired when");
SNN_REGISTER(module_types(), StateMonitorImpl, "StateMonitor", "records a state variable");
SNN_REGISTER(module_types(), RateMonitorImpl, "RateMonitor", "records a population's rate",
             R"({"window": 3})");

}  // namespace snn
