#include "cpu/delivery.h"

#include <algorithm>
#include <utility>

#include "snn/core/simd.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "cpu/delivery.cpp"
#include <hwy/foreach_target.h>

#include "snn/core/vector-inl.h"

HWY_BEFORE_NAMESPACE();
namespace snn::cpu::HWY_NAMESPACE {

// A spike reaches few synapses in a step, and a loop over those would end at a branch that cannot
// be predicted. So a vector of them is queued at once, and the queue is added in one loop.
int64_t travel(const DelayedSynapses& given, const TravellingSpike* spikes, int64_t count,
               int32_t first, int32_t last, float* row, TravellingSpike*& kept) {
  constexpr int64_t kQueue = 256, kAhead = 6;
  const Floats d;
  const hn::RebindToSigned<Floats> di;
  const hn::Rebind<int16_t, Floats> shorts;
  const DelayedSynapses synapses = given;
  const int64_t weight_mask = synapses.one_weight ? 0 : -1;
  int32_t targets[kQueue + kLanes];
  float amounts[kQueue + kLanes];
  int64_t queued = 0, reached = 0;
  const auto flush = [&]() HWY_ATTR {
    deliver_each(targets, amounts, queued, 1, row);
    reached += std::exchange(queued, 0);
  };
  TravellingSpike* out = kept;
  for (int64_t k = 0; k < count; ++k) {
    const int64_t soon = spikes[std::min(k + kAhead, count - 1)].next + kLanes - 1;
    __builtin_prefetch(synapses.delays + soon);
    __builtin_prefetch(synapses.targets + soon);
    __builtin_prefetch(synapses.weights + (soon & weight_mask));
    TravellingSpike spike = spikes[k];
    // And from main memory, what this one reaches some steps later.
    const int64_t later = std::min(spike.next + 48, spike.end);
    __builtin_prefetch(synapses.delays + later, 0, 2);
    __builtin_prefetch(synapses.targets + later, 0, 2);
    __builtin_prefetch(synapses.weights + (later & weight_mask), 0, 2);
    // Near the end of the arrays, a vector would read past them.
    for (; HWY_UNLIKELY(spike.end + kLanes > synapses.count) && spike.next < spike.end &&
           synapses.delays[spike.next] == spike.age;
         ++spike.next) {
      if (queued >= kQueue) flush();
      targets[queued] = synapses.targets[spike.next];
      amounts[queued] = spike.value * synapses.weights[spike.next & weight_mask];
      queued += targets[queued] >= first && targets[queued] < last;
    }
    for (int64_t due = kLanes; due == kLanes && HWY_LIKELY(spike.end + kLanes <= synapses.count);
         spike.next += due) {
      if (HWY_UNLIKELY(queued >= kQueue)) flush();
      const auto delays = hn::PromoteTo(di, hn::LoadU(shorts, synapses.delays + spike.next));
      const auto left = static_cast<int32_t>(std::min(spike.end - spike.next, kLanes));
      const auto now = hn::And(hn::Eq(delays, hn::Set(di, spike.age)),
                               hn::Lt(hn::Iota(di, 0), hn::Set(di, left)));
      due = static_cast<int64_t>(hn::CountTrue(di, now));
      const auto ends = hn::LoadU(di, synapses.targets + spike.next);
      const auto own = hn::And(
          now, hn::AndNot(hn::Lt(ends, hn::Set(di, first)), hn::Lt(ends, hn::Set(di, last))));
      const Vector weights = synapses.one_weight ? hn::Set(d, synapses.weights[0])
                                                 : hn::LoadU(d, synapses.weights + spike.next);
      hn::StoreU(compress(ends, own), di, targets + queued);
      hn::StoreU(compress(hn::Mul(hn::Set(d, spike.value), weights), own), d, amounts + queued);
      queued += static_cast<int64_t>(hn::CountTrue(di, own));
    }
    ++spike.age;
    *out = spike;
    out += spike.next < spike.end;
  }
  flush();
  kept = out;
  return reached;
}

}  // namespace snn::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace snn::cpu {

void deliver_same(const uint16_t* targets, int64_t count, float amount, float* row,
                  const uint16_t* later) {
  constexpr int64_t kLine = 32;
  int64_t k = 0;
  for (; k + kLine <= count; k += kLine) {
    __builtin_prefetch(later + k);
#pragma GCC unroll 32
    for (int64_t i = k; i < k + kLine; ++i) row[targets[i]] += amount;
  }
  __builtin_prefetch(later + k);
  __builtin_prefetch(later + k + kLine);
  for (; k < count; ++k) row[targets[k]] += amount;
}

void deliver_same(const int32_t* targets, int64_t count, float amount, float* row) {
#pragma GCC unroll 8
  for (int64_t k = 0; k < count; ++k) row[targets[k]] += amount;
}

void deliver_each(const int32_t* targets, const float* weights, int64_t count, float value,
                  float* row) {
#pragma GCC unroll 4
  for (int64_t k = 0; k < count; ++k) row[targets[k]] += value * weights[k];
}

int64_t deliver_delayed(const DelayedSynapses& synapses, const TravellingSpike* spikes,
                        int64_t count, int32_t first, int32_t last, float* row,
                        TravellingSpike*& kept) {
  return SNN_DISPATCH(travel)(synapses, spikes, count, first, last, row, kept);
}

}  // namespace snn::cpu
#endif
