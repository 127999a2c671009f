// Which stages a `RangeRunner` takes, and how it divides their neurons among threads.
#include "internals.h"
#include "range_runner.h"

namespace snn {
namespace {

bool is_watched_by_steps(const Module& module) {
  return std::ranges::any_of(Internals::observers(module), [](const Observer* observer) {
    return !dynamic_cast<const detail::OutputObserver*>(observer);
  });
}

}  // namespace

Executor::RangeRunner::RangeRunner(Executor& executor, const Plan::Segment& segment)
    : executor_(&executor), segment_(&segment) {}

std::unique_ptr<Executor::RangeRunner> Executor::RangeRunner::of(Executor& executor,
                                                                 const Plan::Segment& segment,
                                                                 size_t earliest) {
  for (size_t at = segment.first; at <= segment.last; ++at) {
    const Module* module = executor.slots_[at].module;
    if (module && is_watched_by_steps(*module)) return nullptr;
  }
  auto runner = std::make_unique<RangeRunner>(executor, segment);
  const std::vector<bool> core = runner->find_core();
  for (size_t at = segment.first; at <= segment.last; ++at) {
    const Plan::Stage& stage = *runner->slot(at).stage;
    if (core[at] && stage.spiking && !runner->take_population(at, core, earliest)) return nullptr;
  }
  for (size_t at = segment.first; at <= segment.last; ++at) {
    if (!core[at] || runner->takes(at)) continue;
    const size_t watched = runner->slot(at).stage->watched;
    Population* population = watched == Plan::kNone ? nullptr : runner->population_at(watched);
    if (!population || !runner->take(at, {Kind::monitor})) return nullptr;
    population->monitors.push_back(at);
  }
  return runner->populations_.empty() ? nullptr : std::move(runner);
}

// The stages that must go a step at a time: recurrent ones and watchers, their two ends, and what
// lies between any of those. The others can take the whole block, before or after.
std::vector<bool> Executor::RangeRunner::find_core() {
  const size_t first = segment_->first, last = segment_->last;
  const auto stage = [&](size_t at) -> const Plan::Stage& { return *slot(at).stage; };
  std::vector<bool> core(executor_->slots_.size());
  for (size_t at = first; at <= last; ++at) {
    if (stage(at).watched != Plan::kNone) core[at] = core[stage(at).watched] = true;
    if (!stage(at).recurrent) continue;
    core[at] = core[stage(at).sources[0]] = true;
    // A sum is as good as its population.
    for (size_t end = stage(at).last_reader; end <= last; end = stage(end).last_reader) {
      core[end] = true;
      if (!stage(end).inserted) break;
    }
  }
  std::vector<bool> follows = core, leads = core;
  for (size_t at = first; at <= last; ++at) {
    for (const size_t source : stage(at).sources)
      follows[at] = follows[at] || (source != Plan::kNone && follows[source]);
  }
  for (size_t at = last + 1; at-- > first;) {
    // A monitor needs the state alone, and passes its input on afterwards.
    if (!leads[at] || stage(at).watched != Plan::kNone) continue;
    for (const size_t source : stage(at).sources) {
      if (source != Plan::kNone) leads[source] = true;
    }
  }
  for (size_t at = first; at <= last; ++at) {
    core[at] = follows[at] && leads[at];
    if (!core[at]) (follows[at] ? after_ : before_).push_back(at);
  }
  return core;
}

bool Executor::RangeRunner::take(size_t stage, std::initializer_list<Kind> kinds) {
  Module* const module = slot(stage).module;
  auto ranged = module && !is_watched_by_steps(*module) ? Internals::ranged(*module) : nullptr;
  if (!ranged || !std::ranges::count(kinds, ranged->kind)) return false;
  taken_[stage] = std::move(ranged);
  return true;
}

bool Executor::RangeRunner::take_population(size_t stage, const std::vector<bool>& core,
                                            size_t earliest) {
  if (slot(stage).stage->sources.size() > kMostPorts || !take(stage, {Kind::population}))
    return false;
  Population& population = populations_.emplace_back(Population{stage});
  for (const size_t source : slot(stage).stage->sources) {
    auto& terms = population.terms.emplace_back();
    if (source == Plan::kNone) continue;
    const Plan::Stage& feeder = *slot(source).stage;
    const bool sum = feeder.inserted && feeder.sources.size() > 1 && source >= earliest;
    if (sum) taken_[source] = nullptr;
    terms = sum ? feeder.sources : std::vector{source};
    for (const size_t term : terms) {
      if (slot(term).shape != slot(stage).shape) return false;
      if (!take_term(term, core, earliest) && core[term]) return false;
    }
  }
  return true;
}

// A term's output is never whole, so nothing else may want it.
bool Executor::RangeRunner::take_term(size_t at, const std::vector<bool>& core, size_t earliest) {
  const Plan::Stage& stage = *slot(at).stage;
  if (at < earliest || stage.readers != 1 || slot(at).wanted || stage.spiking) return false;
  const bool from_core =
      !stage.sources.empty() && stage.sources[0] != Plan::kNone && core[stage.sources[0]];
  if (from_core && (stage.lag == 0 || !slot(stage.sources[0]).stage->spiking)) return false;
  if (!take(at, {Kind::connection, Kind::drive})) return false;
  if (from_core) window_ = std::min(window_, stage.lag);
  return true;
}

double Executor::RangeRunner::cost_of(const Population& population) const {
  constexpr double kUsualFiring = 1e-3;  // of the steps: 10 Hz at 0.1 ms
  double cycles = taken_.at(population.stage)->cost(0);
  for (const auto& port : population.terms) {
    for (const size_t term : port) {
      if (!takes(term)) continue;
      const Module* source = slot(term).sources.empty() ? nullptr : slot(term).sources[0]->module;
      const double firing = source ? source->activity_.firing() : 0;
      cycles += taken_.at(term)->cost(firing > 0 ? firing : kUsualFiring);
    }
  }
  return cycles;
}

// The populations are laid end to end and cut into shares of equal cost. So few of them are
// divided, and a thread seldom has to pick its synapses out of those of a spike.
void Executor::RangeRunner::divide(int64_t steps) {
  constexpr double kCyclesPerMeeting = 5000;  // between cores that share no cache
  constexpr int64_t kAlignment = 64;          // neurons
  std::vector<double> costs;
  for (const Population& population : populations_) costs.push_back(cost_of(population));
  const double total = std::accumulate(costs.begin(), costs.end(), 0.0);
  const double worth = total * std::min(static_cast<double>(window_) / kCyclesPerMeeting,
                                        static_cast<double>(steps) / cpu::kGrain);
  const int64_t threads = std::clamp<int64_t>(std::llround(worth - 0.5), 1, cpu::thread_count());
  for (int64_t thread = 0; thread < threads; ++thread) {
    first_slices_.push_back(slices_.size());
    double before = 0;
    for (size_t p = 0; p < populations_.size(); before += costs[p++]) {
      const size_t stage = populations_[p].stage;
      const int64_t width = slot(stage).shape.numel();
      if (width == 0) continue;
      const auto cut = [&](int64_t k) {
        const double share = (total * static_cast<double>(k) / threads - before) / costs[p];
        if (k == threads || share >= 1) return width;
        const int64_t at = std::llround(std::max(share, 0.0) * width / kAlignment) * kAlignment;
        return std::min(at, width);
      };
      const detail::NeuronRange range{cut(thread), cut(thread + 1)};
      if (range.size() == 0) continue;
      slices_.push_back(
          {p, range, SpikeLog(steps, range.size()), {stage, taken_.at(stage)->work_on(range)}});
    }
  }
  first_slices_.push_back(slices_.size());
}

}  // namespace snn
