// Adds the weights of sparse synapses to their targets, on this thread and in the order given.
#pragma once

#include <cstdint>

namespace snn::cpu {

/// row[targets[k]] += amount
void deliver_same(const int32_t* targets, int64_t count, float amount, float* row);
/// The same, while it fetches about as many targets from `later` on.
void deliver_same(const uint16_t* targets, int64_t count, float amount, float* row,
                  const uint16_t* later);
/// row[targets[k]] += value * weights[k]
void deliver_each(const int32_t* targets, const float* weights, int64_t count, float value,
                  float* row);

/// The arrays of a connection whose synapses are in the order of source and delay.
struct DelayedSynapses {
  const int32_t* targets;
  const float* weights;
  const int16_t* delays;
  int64_t count;
  bool one_weight;
};

/// A spike on its way along its source's synapses. In each step it reaches those of the next delay,
/// which start where the last step's ended.
struct TravellingSpike {
  int64_t next, end;  ///< the synapses that it has not reached
  int32_t age;        ///< steps since it was sent
  float value;
};

/// Takes spikes through one step, and adds what reaches the targets `[first, last)` to `row`.
/// Writes those that have synapses left at `kept`, which it moves on. Returns the synapses reached.
int64_t deliver_delayed(const DelayedSynapses& synapses, const TravellingSpike* spikes,
                        int64_t count, int32_t first, int32_t last, float* row,
                        TravellingSpike*& kept);

}  // namespace snn::cpu
