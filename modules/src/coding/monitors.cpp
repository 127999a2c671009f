#include "snn/modules/monitors.h"

#include <cstring>

#include "ranges.h"
#include "rounding.h"

namespace snn {
namespace {

// The steps `[first, second)` between a monitor's start and stop.
template <class OptionsType>
std::pair<int64_t, int64_t> recorded_steps(const OptionsType& options, double dt) {
  const auto step = [&](double ms) { return std::llround(std::min(nearest_step(ms, dt), 0x1p62)); };
  return {step(options.start()), options.stop() ? step(*options.stop()) : INT64_MAX};
}

void expect_neurons(const Module& monitor, const Shape& neurons, const Shape& input) {
  if (neurons.empty() || std::ranges::max(neurons) < input.numel()) return;
  throw Error(monitor.label(), " asks for neuron ", std::ranges::max(neurons), " of ",
              input.numel());
}

}  // namespace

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

Shape SpikeMonitorImpl::prepare(const Shape& input) {
  if (!options.neurons() || std::ssize(chosen_) == input.numel()) return input;
  expect_neurons(*this, *options.neurons(), input);
  chosen_.assign(input.numel(), false);
  for (const int64_t neuron : *options.neurons()) chosen_[neuron] = true;
  return input;
}

void SpikeMonitorImpl::process(Ports inputs, SignalPtr& output) {
  output = inputs[0];
  if (output->native()) {
    fetch();
    return list(*output, clock().step);
  }
  waiting_.emplace_back(clock().step,
                        output->counts ? output->tensor().to(at::kInt) : output->tensor() != 0);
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
    host.counts = true;
    list(host, first_step);
  }
}

void SpikeMonitorImpl::list(Signal& input, int64_t first_step) const {
  const int64_t channels = input.shape().is_image() ? input.shape()[0] : 1;
  const int64_t places = input.width() / channels, limit = options.first().value_or(input.width());
  const auto [start, stop] = recorded_steps(options, dt());
  const bool all = !options.neurons() || std::ssize(chosen_) != input.width();
  for (int64_t r = 0; r < input.rows(); ++r) {
    const int64_t step = first_step + r / input.batch();
    if (step < start || step >= stop) continue;
    const auto row = input.events()[r];
    const auto first = std::ssize(spikes_);
    for (int32_t e = 0; e < row.count; ++e) {
      const int64_t neuron = row.index[e] % channels * places + row.index[e] / channels;
      if (neuron >= limit || !(all || chosen_[neuron])) continue;
      for (auto left = input.counts ? std::llround(row.at(e)) : 1; left > 0; --left)
        spikes_.push_back({step, r % input.batch(), neuron});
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
    expect_neurons(*this, *neurons, input);
    if (!chosen_.defined()) chosen_ = at::tensor(*neurons, at::kLong).to(placement().device);
  }
  return input;
}

void StateMonitorImpl::process(Ports inputs, SignalPtr& output) {
  output = inputs[0];
  if (!is_due(clock().step)) return;
  const Tensor state =
      static_cast<NeuronImpl&>(*source_.lock()).whole_state(options.variable()).flatten(1);
  rows_.push_back((chosen_.defined() ? state.index_select(1, chosen_) : state).unsqueeze(0));
}

bool StateMonitorImpl::is_due(int64_t step) const {
  const auto [start, stop] = recorded_steps(options, dt());
  return step >= start && step < stop && step % options.every() == 0;
}

// Each range copies its own columns of the block's records.
class StateMonitorImpl::InRanges : public detail::Ranged {
 public:
  InRanges(StateMonitorImpl& monitor, const Tensor& state)
      : Ranged(Kind::monitor), monitor_(&monitor), state_(state.const_data_ptr<float>()) {
    if (const auto& listed = monitor.options.neurons())
      neurons_.assign(listed->begin(), listed->end());
    for (int64_t n = 0; !monitor.options.neurons() && n < state.numel(); ++n) neurons_.push_back(n);
  }

  double cost(double /*firing*/) const override { return 0; }
  void begin(int64_t steps) override {
    int64_t count = 0;
    for (int64_t t = 0; t < steps; ++t)
      record_of_step_.push_back(monitor_->is_due(monitor_->clock().step + t) ? count++ : -1);
    records_ = at::empty({count, 1, std::ssize(neurons_)}, at::kFloat);
  }
  std::unique_ptr<detail::RangeWork> work_on(detail::NeuronRange range) override {
    auto work = std::make_unique<Work>(*this);
    for (size_t k = 0; k < neurons_.size(); ++k) {
      if (neurons_[k] >= range.begin && neurons_[k] < range.end) work->columns.push_back(k);
    }
    return work;
  }
  void finish(Signal* /*spikes*/) override {
    if (records_.size(0) > 0) monitor_->rows_.push_back(records_);
  }

 private:
  struct Work : detail::RangeWork {
    explicit Work(const InRanges& whole)
        : all(whole), out(all.records_.mutable_data_ptr<float>()) {}

    void record(int64_t t) override {
      if (all.record_of_step_[t] < 0) return;
      float* const row = out + all.record_of_step_[t] * all.neurons_.size();
      for (const size_t k : columns) row[k] = all.state_[all.neurons_[k]];
    }

    const InRanges& all;
    float* out;
    std::vector<size_t> columns;
  };

  StateMonitorImpl* monitor_;
  const float* state_;
  std::vector<int64_t> neurons_, record_of_step_;
  Tensor records_;
};

// A trace is brought up to date only after the block, and a shard needs the other processes.
std::shared_ptr<detail::Ranged> StateMonitorImpl::ranged() {
  const auto& cells = static_cast<NeuronImpl&>(*source_.lock());
  const Tensor& state = cells.state(options.variable());
  const bool plain = typeid(*this) == typeid(StateMonitorImpl) && options.variable() != "trace" &&
                     !cells.part() && state.dim() == 2;
  return plain ? std::make_shared<InRanges>(*this, state) : nullptr;
}

RateMonitorImpl::RateMonitorImpl(const RateMonitorOptions& given) : Configured(given) {
  declare("open", open_, Lifetime::transient);
  declare("neurons", neurons_);
}

Tensor RateMonitorImpl::rates() const {
  const double seconds = static_cast<double>(options.window()) * dt() / 1000;
  return series().to(placement().wide().dtype) / (seconds * static_cast<double>(neurons_));
}

Shape RateMonitorImpl::prepare(const Shape& input) {
  if (const auto& neurons = options.neurons()) {
    expect_neurons(*this, *neurons, input);
    if (neurons->empty()) throw Error(label(), " has no neurons to take the rate of; list some");
    if (!chosen_.defined()) chosen_ = at::tensor(*neurons, at::kLong).to(placement().device);
  }
  return input;
}

// `[T, B]`
Tensor RateMonitorImpl::spikes_per_step(Signal& spikes) const {
  if (spikes.native() && !spikes.counts && !chosen_.defined())
    return at::from_blob(spikes.events().count, {spikes.steps(), spikes.batch()}, at::kInt)
        .to(at::kLong);
  Tensor values = spikes.tensor().flatten(2);
  if (chosen_.defined()) values = values.index_select(2, chosen_);
  return (spikes.counts ? values.to(at::kLong) : values.ne(0)).sum(2);
}

void RateMonitorImpl::process(Ports inputs, SignalPtr& output) {
  output = inputs[0];
  neurons_ = chosen_.defined() ? chosen_.numel() : output->width();
  const auto [start, stop] = recorded_steps(options, dt());
  const int64_t steps = std::min(output->steps(), stop - clock().step);
  const int64_t batch = output->batch(), window = options.window();
  const int64_t first_bin = (std::max(start, clock().step) + window - 1) / window * window;
  const int64_t skipped = open_.defined() ? 0 : first_bin - clock().step;
  if (skipped >= steps) return;
  // Running totals at the ends of the bins, from the start of the unfinished one.
  Tensor totals = spikes_per_step(*output).slice(0, skipped, steps).cumsum(0);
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
