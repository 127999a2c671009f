#include "connections/ranged_synapses.h"

#include "connections/delay_line.h"
#include "connections/short_term.h"
#include "cpu/delivery.h"
#include "cpu/prefetch.h"
#include "pool.h"

namespace snn::detail {

// Which of a source's synapses end in one range. It finds that out at the source's first spike.
class RangedSynapses::Index {
 public:
  // From `first` on in the connection's arrays, or in `narrow()`.
  struct Span {
    int64_t first = -1;
    int32_t count = 0;
    bool mixed = false;  // with synapses of other ranges, since its targets are not in order
  };

  Index(const SparseConnection& link, NeuronRange range)
      : link_(&link), range_(range), spans_(link.in_) {
    // Delivery waits for memory, and this halves what it reads. Unused pages cost nothing.
    if (!link.one_weight_ || range.size() > 1 << 16) return;
    narrow_ = std::make_unique_for_overwrite<uint16_t[]>(link.offsets_[link.in_]);
    prefer_huge_pages(narrow_.get(), sizeof(uint16_t) * link.offsets_[link.in_]);
  }

  const Span& operator[](int32_t source) {
    if (spans_[source].first < 0) spans_[source] = find(source);
    return spans_[source];
  }
  // Null, or copies of the targets, counted from the start of the range.
  const uint16_t* narrow() const { return narrow_.get(); }
  bool has(int32_t target) const { return target >= range_.begin && target < range_.end; }

 private:
  Span find(int32_t source) {
    const int32_t* const targets = link_->targets_;
    int64_t first = link_->offsets_[source], end = link_->offsets_[source + 1];
    while (first < end && !has(targets[first])) ++first;
    while (first < end && !has(targets[end - 1])) --end;
    const bool mixed =
        !std::all_of(targets + first, targets + end, [&](int32_t n) { return has(n); });
    if (!narrow_) return {first, static_cast<int32_t>(end - first), mixed};
    const int64_t start = copied_;
    for (int64_t s = first; s < end; ++s) {
      if (has(targets[s])) narrow_[copied_++] = static_cast<uint16_t>(targets[s] - range_.begin);
    }
    return {start, static_cast<int32_t>(copied_ - start)};
  }

  const SparseConnection* link_;
  NeuronRange range_;
  std::vector<Span> spans_;
  std::unique_ptr<uint16_t[]> narrow_;
  int64_t copied_ = 0;
};

// Hands on each spike as it reaches the synapses of the shortest delay.
class RangedSynapses::Delivery : public RangeWork {
 protected:
  Delivery(const RangedSynapses& owner, NeuronRange range)
      : link_(*owner.link_), earlier_(owner.earlier_), range_(range) {
    if (link_.short_term_) sources_ = link_.short_term_->sources();
  }

  template <class Visit>
  void for_each(int64_t t, const Events::Row* spikes, const Visit& visit) {
    const int64_t sent = t - link_.min_delay();
    const Events::Row& row = spikes ? *spikes : earlier_[-sent];
    for (int32_t e = 0; e < row.count; ++e) {
      const int32_t source = row.index[e];
      const bool scales = spikes && !sources_.empty();
      const float value =
          scales ? link_.short_term_->scale(sources_[source], row.at(e), sent) : row.at(e);
      if (value != 0) visit(source, value);
    }
  }

  const SparseConnection& link_;
  const std::vector<Events::Row>& earlier_;
  const NeuronRange range_;

 private:
  std::vector<ShortTerm::Source> sources_;  // its own copy
};

class RangedSynapses::OneDelay : public Delivery {
 public:
  OneDelay(const RangedSynapses& owner, NeuronRange range, std::shared_ptr<Index> index)
      : Delivery(owner, range), index_(std::move(index)) {}

  void take(int64_t t, const Events::Row* spikes) override {
    due_.clear();
    for_each(t, spikes, [&](int32_t source, float value) {
      const Index::Span& span = (*index_)[source];
      if (span.count == 0) return;
      if (due_.size() < kAhead) fetch(span);
      due_.emplace_back(span, value);
    });
  }

  bool add(int64_t /*t*/, float* row) override {
    for (size_t k = 0; k < due_.size(); ++k) {
      const Index::Span& later = due_[std::min(k + kAhead, due_.size() - 1)].first;
      deliver(due_[k].first, due_[k].second, row, later);
    }
    return !due_.empty();
  }

 private:
  static constexpr size_t kAhead = 2;  // spikes whose synapses are on their way from memory

  void fetch(const Index::Span& span) const {
    const int64_t count = std::min(span.count, 512);
    if (index_->narrow()) return cpu::prefetch(index_->narrow() + span.first, count + 31);
    cpu::prefetch(link_.targets_ + span.first, count / 2 + 15);
    if (!link_.one_weight_) cpu::prefetch(link_.weights_ + span.first, count / 2 + 15);
  }

  void deliver(const Index::Span& span, float value, float* row, const Index::Span& later) {
    const auto [first, count, mixed] = span;
    const int32_t* const targets = link_.targets_;
    const float* const weights = link_.weights_;
    operations += mixed ? 0 : count;
    if (const uint16_t* narrow = index_->narrow()) {
      return cpu::deliver_same(narrow + first, count, value * *weights, row + range_.begin,
                               narrow + later.first);
    }
    fetch(later);
    if (mixed) {
      for (int64_t s = first; s < first + count; ++s) {
        if (!index_->has(targets[s])) continue;
        row[targets[s]] += value * weights[link_.one_weight_ ? 0 : s];
        ++operations;
      }
    } else if (link_.one_weight_) {
      cpu::deliver_same(targets + first, count, value * *weights, row);
    } else {
      cpu::deliver_each(targets + first, weights + first, count, value, row);
    }
  }

  std::shared_ptr<Index> index_;
  std::vector<std::pair<Index::Span, float>> due_;
};

// The youngest spikes come first, as the axons of a delay line do.
class RangedSynapses::ManyDelays : public Delivery {
 public:
  ManyDelays(const RangedSynapses& owner, NeuronRange range)
      : Delivery(owner, range),
        synapses_{link_.targets_, link_.weights_, link_.delays_, link_.offsets_[link_.in_],
                  link_.one_weight_} {
    for (int64_t age = link_.min_delay() + 1; age <= link_.max_delay(); ++age) {
      const Events::Row& row = earlier_[age];
      for (int32_t e = 0; e < row.count; ++e) {
        const int64_t* const ends = link_.offsets_ + row.index[e];
        const int16_t* const delays = synapses_.delays;
        const int64_t next = std::lower_bound(delays + ends[0], delays + ends[1], age) - delays;
        if (next < ends[1]) older_.push_back({next, ends[1], static_cast<int32_t>(age), row.at(e)});
      }
    }
    travelling_ = older_.size();
  }

  void take(int64_t t, const Events::Row* spikes) override {
    newest_.clear();
    for_each(t, spikes, [&](int32_t source, float value) {
      const int64_t first = link_.offsets_[source], end = link_.offsets_[source + 1];
      if (first == end) return;
      cpu::prefetch(synapses_.delays + first, 64);
      cpu::prefetch(synapses_.targets + first, 48);
      if (!synapses_.one_weight) cpu::prefetch(synapses_.weights + first, 48);
      newest_.push_back({first, end, static_cast<int32_t>(link_.min_delay()), value});
    });
  }

  bool add(int64_t /*t*/, float* row) override {
    const size_t most = newest_.size() + travelling_;
    if (most == 0) return false;
    if (kept_.size() < most) kept_.resize(2 * most);
    cpu::TravellingSpike* kept = kept_.data();
    const auto deliver = [&](const cpu::TravellingSpike* spikes, size_t count) {
      return count ? cpu::deliver_delayed(synapses_, spikes, static_cast<int64_t>(count),
                                          static_cast<int32_t>(range_.begin),
                                          static_cast<int32_t>(range_.end), row, kept)
                   : 0;
    };
    int64_t reached = deliver(newest_.data(), newest_.size());
    reached += deliver(older_.data(), travelling_);
    travelling_ = kept - kept_.data();
    std::swap(older_, kept_);
    operations += reached;
    return reached > 0;
  }

 private:
  const cpu::DelayedSynapses synapses_;
  std::vector<cpu::TravellingSpike> newest_, older_, kept_;
  size_t travelling_ = 0;  // how much of `older_` is in use
};

RangedSynapses::RangedSynapses(SparseConnection& link) : Ranged(Kind::connection), link_(&link) {}
RangedSynapses::~RangedSynapses() = default;

double RangedSynapses::cost(double firing) const {
  const auto synapses = static_cast<double>(link_->offsets_[link_->in_]);
  const auto sources = static_cast<double>(link_->in_);
  const auto delays = static_cast<double>(link_->max_delay() - link_->min_delay());
  const double visits = std::min(sources * (1 + delays / 2), synapses);
  return firing * (2 * synapses + 15 * visits) + static_cast<double>(link_->out_) / 8;
}

void RangedSynapses::begin(int64_t /*steps*/) {
  link_->activity_.path = "events";
  earlier_.assign(link_->max_delay() + 1, {});
  for (int64_t age = 1; age <= link_->max_delay(); ++age)
    earlier_[age] = link_->line_->sent_ago(age).events()[0];
}

std::unique_ptr<RangeWork> RangedSynapses::work_on(NeuronRange range) {
  if (link_->has_synapse_delays()) return std::make_unique<ManyDelays>(*this, range);
  auto& index = indexes_[range];
  if (!index || (index->narrow() && !link_->one_weight_))
    index = std::make_shared<Index>(*link_, range);
  return std::make_unique<OneDelay>(*this, range, index);
}

void RangedSynapses::finish(Signal* spikes) {
  std::erase_if(indexes_, [](const auto& entry) { return entry.second.use_count() == 1; });
  const SignalPtr scaled = link_->short_term_ ? link_->short_term_->scale(*spikes) : nullptr;
  if (link_->max_delay() > 0) link_->line_->catch_up(scaled ? *scaled : *spikes);
}

}  // namespace snn::detail
