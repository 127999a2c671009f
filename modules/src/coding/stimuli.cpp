#include "snn/modules/stimuli.h"

#include "draws.h"

namespace snn {

Tensor detail::Stimulus::per_neuron(const char* name, const Values& values) const {
  if (values.is_scalar()) return values.tensor().expand(neurons_);
  const auto problem = expect_shape(neurons_, values.tensor());
  if (!problem.empty()) throw OptionError({name}, problem + "; give one value, or one per neuron");
  return values.tensor();
}

std::pair<int64_t, int64_t> detail::Stimulus::active(int64_t steps) const {
  const auto position = [&](double ms) {
    const double step = std::round(ms / dt()) - static_cast<double>(clock().step);
    return static_cast<int64_t>(std::clamp(step, 0.0, static_cast<double>(steps)));
  };
  return {position(start_), std::max(position(start_), stop_ ? position(*stop_) : steps)};
}

PoissonSourceImpl::PoissonSourceImpl(const PoissonSourceOptions& given) : Configured(given) {
  PoissonSourceImpl::refresh();
}

void PoissonSourceImpl::refresh() {
  define(options);
  per_neuron("rate", options.rate());
  rates_ = nullptr;
}

Shape PoissonSourceImpl::prepare(const Shape& input) {
  if (!rates_ || rates_->batch() != clock().batch) {
    const Tensor given = per_neuron("rate", options.rate());
    if (const auto highest = given.max().item<double>(); highest * dt() > 1000 * (1 + 1e-9)) {
      throw Error(label(), " fires at most once a step, so at dt = ", dt(), " ms it cannot give ",
                  highest, " Hz; make dt at most ", 1000 / highest, " ms, or share the rate among ",
                  "several sources");
    }
    const Placement wide = placement().wide();
    rates_ = std::make_shared<Signal>(wide.convert(given).repeat({1, clock().batch, 1}), wide);
  }
  return Stimulus::prepare(input);
}

void PoissonSourceImpl::process(Ports /*inputs*/, SignalPtr& output) {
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
    schedule_.emplace_back(std::llround(time / dt()), static_cast<int32_t>(neuron));
  }
  std::ranges::sort(schedule_);
  const auto twice = std::ranges::adjacent_find(schedule_);
  doubled_ = twice == schedule_.end() ? std::nullopt : std::optional(*twice);
  if (placement().native()) return;
  std::vector<int64_t> places;
  places.reserve(schedule_.size());
  for (const auto& [step, neuron] : schedule_) places.push_back(step * options.neurons() + neuron);
  places_ = at::tensor(places, at::kLong).to(placement().device);
}

Shape SpikeSourceImpl::prepare(const Shape& input) {
  if (doubled_) {
    throw Error(label(), " fires at most once a step, but neuron ", doubled_->second,
                " has several ", "spikes in step ", doubled_->first, " at dt = ", dt(),
                " ms; make dt shorter, or ", "give them to several neurons");
  }
  return Stimulus::prepare(input);
}

void SpikeSourceImpl::process(Ports /*inputs*/, SignalPtr& output) {
  const auto due = [&](int64_t t) {
    return std::ranges::lower_bound(schedule_, std::pair(clock().step + t, int32_t{0})) -
           schedule_.begin();
  };
  const auto [begin, end] = active(output->steps());
  const int64_t batch = output->batch(), width = output->width();
  if (!output->native()) {
    const Tensor spikes = at::zeros({output->steps() * width}, placement().options());
    spikes.index_fill_(0, places_.slice(0, due(begin), due(end)) - clock().step * width, 1);
    return output->assign(spikes.view({-1, 1, width}).repeat({1, batch, 1}));
  }
  output->write_silence();
  const Events& events = output->events();
  for (int64_t s = due(begin), last = due(end); s < last; ++s) {
    for (int64_t b = 0; b < batch; ++b) {
      const int64_t row = (schedule_[s].first - clock().step) * batch + b;
      events[row].index[events.count[row]++] = schedule_[s].second;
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
