#include "range_runner.h"

#include <chrono>

#include "cpu/event_lists.h"
#include "meetings.h"
#include "tensor_memory.h"

namespace snn {
namespace {

// Values between the rows of two slices. A core's prefetcher reads on past the end of its own, and
// would take the next thread's cache lines away in every step.
constexpr int64_t kGap = 1024;

// Adds the time that it lives to `seconds`, while profiling.
class Stopwatch {
 public:
  explicit Stopwatch(double& seconds) : seconds_(Executor::profiling ? &seconds : nullptr) {
    if (seconds_) *seconds_ -= now();
  }
  Stopwatch(const Stopwatch&) = delete;
  Stopwatch& operator=(const Stopwatch&) = delete;
  ~Stopwatch() {
    if (seconds_) *seconds_ += now();
  }

 private:
  static double now() {
    return std::chrono::duration<double>(std::chrono::steady_clock::now().time_since_epoch())
        .count();
  }

  double* seconds_;
};

void put_row(const Events::Row& row, Events& lists, int64_t t) {
  lists.count[t] = 0;
  cpu::append_row(row, 0, lists, t);
}

}  // namespace

void Executor::RangeRunner::run(int64_t steps) {
  for (const size_t at : before_) {
    if (!takes(at)) executor_->run_block(slot(at), steps);
  }
  for (const auto& [stage, ranged] : taken_) {
    if (ranged) ranged->begin(steps);
  }
  window_ = std::min(window_, steps);
  divide(steps);
  for (Population& population : populations_) {
    const auto slices = std::ssize(slices_of(population));
    const int64_t stride = (slot(population.stage).shape.numel() + 15) / 16 * 16 + slices * kGap;
    population.rows = zero_rows({std::ssize(population.terms) + 1}, stride, {});
  }
  for (const size_t at : segment_->bundled) {
    Population& sender = *population_at(slot(at).stage->sources[0]);
    if (sender.gathered) continue;
    sender.unsent = reader_of(sender);
    sender.gathered =
        std::make_shared<Signal>(steps, 1, slot(sender.stage).module->part()->whole, Placement());
    sender.gathered->write_events(false);
  }
  for (Slice& slice : slices_) equip(slice);

  executor_->advanced_ = true;
  const int64_t span = segment_->bundled.empty() ? steps : window_;  // between exchanges
  for (int64_t first = 0; first < steps; first += span) {
    const int64_t end = std::min(first + span, steps);
    const auto work = [&](int64_t thread, int64_t round) {
      const std::span own(slices_.data() + first_slices_[thread],
                          slices_.data() + first_slices_[thread + 1]);
      const int64_t start = first + round * window_;
      for (int64_t t = start; t < std::min(start + window_, end); ++t) step(own, t);
    };
    cpu::work_in_rounds(std::ssize(first_slices_) - 1, (end - first + window_ - 1) / window_,
                        std::cref(work));
    if (!segment_->bundled.empty()) exchange(first, end);
  }
  finish(steps);
}

Executor::RangeRunner::Population* Executor::RangeRunner::population_at(size_t stage) {
  const auto found = std::ranges::lower_bound(populations_, stage, {}, &Population::stage);
  return found != populations_.end() && found->stage == stage ? &*found : nullptr;
}

// Slices are in the order of their populations, and of their ranges.
std::span<const Executor::RangeRunner::Slice> Executor::RangeRunner::slices_of(
    const Population& population) const {
  const auto index = static_cast<size_t>(&population - populations_.data());
  return {std::ranges::lower_bound(slices_, index, {}, &Slice::population),
          std::ranges::upper_bound(slices_, index, {}, &Slice::population)};
}

SpikeReader Executor::RangeRunner::reader_of(const Population& population) const {
  SpikeReader reader;
  for (const Slice& slice : slices_of(population)) reader.add(slice.log);
  return reader;
}

void Executor::RangeRunner::equip(Slice& slice) {
  const Population& population = populations_[slice.population];
  slice.rows =
      population.rows.mutable_data_ptr<float>() + (&slice - slices_of(population).data()) * kGap;
  slice.stride = population.rows.size(1);
  for (const auto& port : population.terms) {
    auto& terms = slice.terms.emplace_back();
    for (const size_t stage : port) {
      Term term = term_for(stage, slice.range);
      if (term.known || term.work.range) terms.push_back(std::move(term));
    }
  }
  for (const size_t stage : population.monitors)
    slice.monitors.push_back({stage, taken_.at(stage)->work_on(slice.range)});
}

Executor::RangeRunner::Term Executor::RangeRunner::term_for(size_t stage,
                                                            detail::NeuronRange range) {
  Term term{{stage, nullptr}};
  if (!takes(stage)) {
    Signal& known = *slot(stage).whole;
    if (known.has_events() && known.activity() == 0) return term;
    term.known = (known.held() ? *known.held() : known).data();
    term.known_stride = known.held() ? 0 : known.width();
    return term;
  }
  detail::Ranged& ranged = *taken_.at(stage);
  term.work.range = ranged.work_on(range);
  if (ranged.kind != Kind::connection) return term;
  const size_t source = slot(stage).stage->sources[0];
  const Population* sender = population_at(source);
  term.lag = slot(stage).stage->lag;
  term.sent = !sender            ? SpikeReader(slot(source).whole->events())
              : sender->gathered ? SpikeReader(sender->gathered->events())
                                 : reader_of(*sender);
  return term;
}

// All connections get their spikes first, so that their synapses come from memory meanwhile.
void Executor::RangeRunner::step(std::span<Slice> slices, int64_t t) {
  for (Slice& slice : slices) {
    for (auto& port : slice.terms) {
      for (Term& term : port) {
        if (!term.sent) continue;
        const Stopwatch timed(term.work.seconds);
        const Events::Row spikes = t < term.lag ? Events::Row() : term.sent->next();
        term.work.range->take(t, t < term.lag ? nullptr : &spikes);
      }
    }
  }
  for (Slice& slice : slices) advance(slice, t);
}

// A connection sums its own currents from zero before they join the port's, as a module would.
void Executor::RangeRunner::advance(Slice& slice, int64_t t) {
  const auto [begin, end] = slice.range;
  const auto ports = std::ssize(slice.terms);
  float* const apart = slice.rows + ports * slice.stride;
  std::array<const float*, kMostPorts> inputs = {};
  for (int64_t port = 0; port < ports; ++port) {
    float* const sum = slice.rows + port * slice.stride;
    for (Term& term : slice.terms[port]) {
      const Stopwatch timed(term.work.seconds);
      if (term.known) {
        cpu::add_range(term.known + t * term.known_stride + begin, end - begin, sum + begin);
      } else if (term.sent && inputs[port]) {
        if (term.work.range->add(t, apart)) cpu::move_onto(apart + begin, end - begin, sum + begin);
      } else if (!term.work.range->add(t, sum)) {
        continue;
      }
      inputs[port] = sum;
    }
  }
  {
    const Stopwatch timed(slice.neurons.seconds);
    slice.log.close_step(slice.neurons.range->fire(t, inputs.data(), slice.log.room()));
    for (int64_t port = 0; port < ports; ++port) {
      if (inputs[port]) std::fill_n(slice.rows + port * slice.stride + begin, end - begin, 0.0F);
    }
  }
  for (Work& monitor : slice.monitors) monitor.range->record(t);
}

void Executor::RangeRunner::exchange(int64_t first, int64_t end) {
  Exchange& post = executor_->exchange_;
  const Communicator* ranks = nullptr;
  for (Population& population : populations_) {
    if (!population.gathered) continue;
    const Part& part = *slot(population.stage).module->part();
    ranks = part.communicator.get();
    for (int64_t t = first; t < end; ++t)
      post.put(part.size() ? population.unsent.next() : Events::Row(), part, true);
  }
  post.swap(*ranks);
  for (const Population& population : populations_) {
    for (int64_t t = first; population.gathered && t < end; ++t)
      post.get(population.gathered->events(), t, true);
  }
}

void Executor::RangeRunner::finish(int64_t steps) {
  const auto threads = static_cast<double>(first_slices_.size() - 1);
  const auto count = [&](const Work& work) {
    if (!work.range) return;
    Module::Activity& activity = slot(work.stage).module->activity_;
    activity.operations += work.range->operations;
    activity.seconds += work.seconds / threads;
  };
  for (const Slice& slice : slices_) {
    count(slice.neurons);
    for (const auto& port : slice.terms) {
      for (const Term& term : port) count(term.work);
    }
  }
  for (const Population& population : populations_) {
    Slot& own = slot(population.stage);
    own.whole = executor_->new_signal(own, steps);
    Events& lists = own.whole->write_events(false);
    SpikeReader reader = reader_of(population);
    for (int64_t t = 0; t < steps; ++t)
      put_row(own.whole->width() ? reader.next() : Events::Row(), lists, t);
    taken_.at(population.stage)->finish(own.whole.get());
    executor_->note_steps(own, own.whole, steps);
  }
  for (const auto& [at, ranged] : taken_) {
    if (!ranged || ranged->kind == Kind::population) continue;
    Slot& own = slot(at);
    Signal* sent = nullptr;
    if (ranged->kind == Kind::connection) {
      const Population* sender = population_at(own.stage->sources[0]);
      sent = (sender && sender->gathered ? sender->gathered : own.sources[0]->whole).get();
    }
    ranged->finish(sent);
    own.module->clock_.step += steps;
  }
  auto later = after_.begin();
  for (size_t at = segment_->first; at <= segment_->last; ++at) {
    if (later != after_.end() && *later == at) executor_->run_block(slot(*later++), steps);
    if (takes(at) && slot(at).stage->watched != Plan::kNone)
      slot(at).whole = slot(at).sources[0]->whole;
  }
}

}  // namespace snn
