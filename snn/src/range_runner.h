#pragma once

#include <map>
#include <span>

#include "executor.h"
#include "ranges.h"
#include "spike_log.h"

namespace snn {

/// Takes a segment through one block on several threads. Each thread owns some ranges of neurons
/// with all that feeds them, and so writes nothing that another one writes. A spike is needed only
/// after its connection's shortest delay, so the threads, and the processes, meet only that often.
///
/// It adds in the same order as `run_segment`, and so gives the same bits.
class Executor::RangeRunner {
 public:
  /// Null unless all on the segment's cycles can work in ranges. It takes over the connections and
  /// drives that feed them too, from the stage `earliest` on.
  static std::unique_ptr<RangeRunner> of(Executor& executor, const Plan::Segment& segment,
                                         size_t earliest);
  RangeRunner(Executor& executor, const Plan::Segment& segment);

  bool takes(size_t stage) const { return taken_.contains(stage); }
  /// Runs all stages of the segment.
  void run(int64_t steps);

 private:
  using Kind = detail::Ranged::Kind;
  static constexpr size_t kMostPorts = 4;

  /// A population, with the stages that add up to each port, and those that watch it.
  struct Population {
    size_t stage;
    std::vector<std::vector<size_t>> terms = {};
    std::vector<size_t> monitors = {};
    Tensor rows = {};  // for each port, and one more for a term on its own; zero between steps
    SignalPtr gathered = nullptr;  // its spikes on all processes
    SpikeReader unsent = {};
  };
  struct Work {
    size_t stage;
    std::unique_ptr<detail::RangeWork> range;
    double seconds = 0;
  };
  struct alignas(128) Term {
    Work work;  // without a range for a signal that is known beforehand
    const float* known = nullptr;
    int64_t known_stride = 0;
    std::optional<SpikeReader> sent = {};  // for a connection
    int64_t lag = 0;
  };
  /// A range of a population. Its thread writes to it, so it shares no cache line.
  struct alignas(128) Slice {
    size_t population;
    detail::NeuronRange range;
    SpikeLog log;
    Work neurons;
    std::vector<std::vector<Term>> terms = {};
    std::vector<Work> monitors = {};
    float* rows = nullptr;
    int64_t stride = 0;
  };

  // range_plan.cpp
  std::vector<bool> find_core();
  bool take(size_t stage, std::initializer_list<Kind> kinds);
  bool take_population(size_t stage, const std::vector<bool>& core, size_t earliest);
  bool take_term(size_t stage, const std::vector<bool>& core, size_t earliest);
  double cost_of(const Population& population) const;
  void divide(int64_t steps);

  // range_runner.cpp
  Slot& slot(size_t stage) const { return executor_->slots_[stage]; }
  Population* population_at(size_t stage);
  std::span<const Slice> slices_of(const Population& population) const;
  SpikeReader reader_of(const Population& population) const;
  void equip(Slice& slice);
  Term term_for(size_t stage, detail::NeuronRange range);
  static void step(std::span<Slice> slices, int64_t t);
  static void advance(Slice& slice, int64_t t);
  void exchange(int64_t first, int64_t end);
  void finish(int64_t steps);

  Executor* executor_;
  const Plan::Segment* segment_;
  std::map<size_t, std::shared_ptr<detail::Ranged>> taken_;  // by stage; null for a sum
  std::vector<size_t> before_, after_;                       // the segment's other stages
  std::vector<Population> populations_;
  int64_t window_ = INT64_MAX;  // steps between meetings
  std::vector<Slice> slices_;
  std::vector<size_t> first_slices_;  // of each thread, and then their number
};

}  // namespace snn
