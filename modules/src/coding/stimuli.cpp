#include "snn/modules/stimuli.h"

#include "cpu/poisson.h"
#include "distributions.h"
#include "draws.h"
#include "internals.h"
#include "rounding.h"
#include "transfers.h"

namespace snn {

Tensor detail::Stimulus::per_neuron(const char* name, const Values& values) const {
  if (values.is_scalar()) return values.tensor().expand(neurons_);
  const auto problem = expect_shape(neurons_, values.tensor());
  if (!problem.empty()) throw OptionError({name}, problem + "; give one value, or one per neuron");
  return values.tensor();
}

std::pair<int64_t, int64_t> detail::Stimulus::active(int64_t steps) const {
  const auto position = [&](double ms) {
    const double step = nearest_step(ms, dt()) - static_cast<double>(clock().step);
    return static_cast<int64_t>(std::clamp(step, 0.0, static_cast<double>(steps)));
  };
  return {position(start_), std::max(position(start_), stop_ ? position(*stop_) : steps)};
}

void detail::Stimulus::bind_counts(const Values& rate) {
  constexpr double kHighestMean = 1 << 23;  // float32 counts up to twice that
  const Tensor means = (rate.tensor() * (dt() / 1000)).contiguous();
  if (means.max().item<double>() > kHighestMean) {
    throw Error(label(), " would give over ", kHighestMean,
                " spikes a step; lower its rate or dt, ", "or use a CurrentSource with noise");
  }
  const auto* first = means.const_data_ptr<double>();
  counts_ = std::make_shared<cpu::PoissonCounts>(std::vector(first, first + means.numel()));
  if (placement().native()) return;
  std::vector<double> table = counts_->modes;
  table.insert(table.end(), counts_->shared.limits.begin(), counts_->shared.limits.end());
  count_table_ = upload(at::tensor(table, at::kDouble), placement().device);
}

void detail::Stimulus::write_counts(float gain, Signal& output) const {
  const cpu::PoissonCounts& counts = *counts_;
  const auto [begin, end] = active(output.steps());
  const int64_t width = output.width(), first = begin * output.batch();
  if (begin == end || width == 0) return output.write_silence();
  auto draws = draws_of(*this, output.steps());
  const Placement float32{placement().device};
  if (const auto queue = float32.queue();
      !draws.ids && device::can_launch<device::PoissonNumbers>(queue)) {
    const Tensor all = empty_rows({output.steps(), output.batch()}, width, float32);
    if (end - begin < output.steps()) all.zero_();
    draws.first_step += begin;
    device::launch(
        queue, (end - begin) * output.batch() * width,
        device::PoissonNumbers{draws, count_table_.const_data_ptr<double>(), !counts.modes.empty(),
                               std::ssize(counts.shared.limits), counts.shared.lowest, width, gain,
                               all.mutable_data_ptr<float>() + first * width});
    return output.assign(placement().convert(all));
  }
  const Tensor host =
      output.native() ? Tensor() : at::zeros({output.steps(), output.batch(), width}, at::kFloat);
  float* const rows = host.defined() ? host.mutable_data_ptr<float>() : output.write_zeros();
  const auto draw = [&](int64_t from, int64_t to) {
    for (int64_t r = first + from; r < first + to; ++r)
      counts.add(draws, r, 0, width, gain, rows + r * width);
  };
  cpu::parallel_for((end - begin) * output.batch(), std::llround(counts.cost()) * width, draw);
  if (host.defined()) output.assign(upload(host.to(placement().dtype), placement().device));
}

PoissonSourceImpl::PoissonSourceImpl(const PoissonSourceOptions& given) : Configured(given) {
  draw_options(options);
  Internals::accept_options(*this);
  PoissonSourceImpl::refresh();
}

void PoissonSourceImpl::refresh() {
  define(options);
  per_neuron("rate", options.rate());
  rates_ = nullptr;
  counts_ = nullptr;
}

Shape PoissonSourceImpl::prepare(const Shape& input) {
  if (counts_ || (rates_ && rates_->batch() == clock().batch)) return Stimulus::prepare(input);
  const Tensor given = per_neuron("rate", options.rate());
  const double highest = given.max().item<double>(), per_step = highest * dt() / 1000;
  if (options.counts().value_or(per_step > 1.0 / 3)) {
    if (!options.counts() && per_step <= 1) {
      warn_once(concat(label(), " may fire several times in a step at ", highest,
                       " Hz, as a Poisson ",
                       "train does; give it counts: true, or counts: false for at most once"));
    }
    bind_counts(options.rate());
    return Stimulus::prepare(input);
  }
  if (per_step > 1 + 1e-9) {
    throw Error(label(), " fires at most once a step, so at dt = ", dt(), " ms it cannot give ",
                highest, " Hz; give it counts: true, or make dt at most ", 1000 / highest, " ms");
  }
  if (!options.counts() && per_step > 0.1 + 1e-9) {
    warn_once(concat(label(), " fires at most once a step, which at ", highest, " Hz leaves out ",
                     std::round(100 * per_step), "% of a Poisson train's variance; give it ",
                     "counts: true, or counts: false to keep this"));
  }
  const Placement wide = placement().wide();
  rates_ = std::make_shared<Signal>(wide.convert(given).repeat({1, clock().batch, 1}), wide);
  return Stimulus::prepare(input);
}

void PoissonSourceImpl::process(Ports /*inputs*/, SignalPtr& output) {
  output->counts = counts_ != nullptr;
  if (counts_) return write_counts(1, *output);
  const int64_t steps = output->steps(), batch = output->batch();
  const auto [begin, end] = active(steps);
  if (begin == end) return output->write_silence();
  poisson_spikes(*this, *rates_, true, dt() / 1000, *output);
  if (end - begin == steps) return;
  if (output->native()) {
    int32_t* counts = output->events().count;
    std::fill(counts, counts + begin * batch, 0);
    std::fill(counts + end * batch, counts + steps * batch, 0);
  } else {
    output->tensor().slice(0, 0, begin).zero_();
    output->tensor().slice(0, end).zero_();
  }
}

CurrentSourceImpl::CurrentSourceImpl(const CurrentSourceOptions& given) : Configured(given) {
  draw_options(options);
  Internals::accept_options(*this);
  CurrentSourceImpl::refresh();
}

void CurrentSourceImpl::refresh() {
  define(options);
  per_neuron("amplitude", options.amplitude());
  amplitudes_.reset();
}

Shape CurrentSourceImpl::prepare(const Shape& input) {
  if (!amplitudes_.defined()) {
    amplitudes_ = placement().convert(per_neuron("amplitude", options.amplitude())).contiguous();
  }
  return Stimulus::prepare(input);
}

void CurrentSourceImpl::process(Ports /*inputs*/, SignalPtr& output) {
  const auto [begin, end] = active(output->steps());
  if (begin == end) return output->write_silence();
  const Tensor current =
      empty_rows({output->steps(), output->batch()}, output->shape(), placement()).zero_();
  const Tensor on = current.slice(0, begin, end).add_(amplitudes_);
  if (options.noise() > 0) {
    auto draws = draws_of(*this, end - begin);
    draws.first_step += begin;
    on.add_(options.noise() *
            draw_tensor(draws, cpu::Distribution::normal, output->shape(), placement()));
  }
  output->assign(current);
}

SpikeSourceImpl::SpikeSourceImpl(const SpikeSourceOptions& given) : Configured(given) {
  SpikeSourceImpl::refresh();
}

void SpikeSourceImpl::refresh() {
  define(options);
  const Tensor& given = options.spikes().tensor();
  if (given.numel() && (given.dim() != 2 || given.size(1) != 2)) {
    throw OptionError({"spikes"}, concat("expected [time, neuron] pairs, got ", given.sizes()));
  }
  schedule_.clear();
  for (int64_t s = 0; s < given.numel() / 2; ++s) {
    const double time = given.const_data_ptr<double>()[2 * s];
    const double neuron = given.const_data_ptr<double>()[2 * s + 1];
    if (neuron >= static_cast<double>(options.neurons()) || neuron != std::floor(neuron)) {
      throw OptionError({"spikes", std::to_string(s)},
                        concat(neuron, " is not one of its ", options.neurons(), " neurons"));
    }
    schedule_.emplace_back(std::llround(nearest_step(time, dt())), static_cast<int32_t>(neuron));
  }
  std::ranges::sort(schedule_);
  doubled_ = std::ranges::adjacent_find(schedule_) != schedule_.end();
  if (placement().native()) return;
  std::vector<int64_t> places;
  places.reserve(schedule_.size());
  for (const auto& [step, neuron] : schedule_) places.push_back(step * options.neurons() + neuron);
  places_ = at::tensor(places, at::kLong).to(placement().device);
}

void SpikeSourceImpl::process(Ports /*inputs*/, SignalPtr& output) {
  const auto due = [&](int64_t t) {
    return std::ranges::lower_bound(schedule_, std::pair(clock().step + t, int32_t{0})) -
           schedule_.begin();
  };
  const auto [begin, end] = active(output->steps());
  const int64_t batch = output->batch(), width = output->width();
  output->counts = doubled_;
  if (!output->native()) {
    const Tensor spikes = at::zeros({output->steps() * width}, placement().options());
    const Tensor places = places_.slice(0, due(begin), due(end)) - clock().step * width;
    doubled_ ? spikes.index_add_(0, places, spikes.new_ones(places.sizes()))
             : spikes.index_fill_(0, places, 1);
    return output->assign(spikes.view({-1, 1, width}).repeat({1, batch, 1}));
  }
  if (!doubled_) output->write_silence();
  const Events& events = doubled_ ? output->write_events(true) : output->events();
  std::fill_n(events.count, output->rows(), 0);
  for (int64_t s = due(begin), last = due(end), spikes = 1; s < last; s += spikes) {
    for (spikes = 1; s + spikes < last && schedule_[s + spikes] == schedule_[s];) ++spikes;
    for (int64_t b = 0; b < batch; ++b) {
      const int64_t r = (schedule_[s].first - clock().step) * batch + b;
      if (doubled_) events[r].value[events.count[r]] = static_cast<float>(spikes);
      events[r].index[events.count[r]++] = schedule_[s].second;
    }
  }
}

SNN_REGISTER(module_types(), PoissonSourceImpl, "PoissonSource", "Poisson spike trains",
             R"({"neurons": 6, "rate": 300, "start": 2})");
SNN_REGISTER(module_types(), CurrentSourceImpl, "CurrentSource", "a current step, with noise",
             R"({"neurons": 6, "amplitude": 0.5, "noise": 0.1})");
SNN_REGISTER(module_types(), SpikeSourceImpl, "SpikeSource", "spikes at given times",
             R"({"neurons": 6, "spikes": [[1, 0], [4, 2], [7, 5], [9, 1]]})");

}  // namespace snn
