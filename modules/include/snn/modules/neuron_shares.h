// Opt-in, as a part of neuron_kernel.h: how threads divide a pass.
#pragma once

#include <functional>

#include "snn/modules/model.h"

namespace snn::cpu {

// One thread's work: neurons `[begin, end)` of some samples. The spikes of step t and sample b
// start at position `begin` of their list, and their number goes to `counts[t * stride + b]`.
struct NeuronShare {
  int64_t first_sample, end_sample, begin, end;
  int32_t* counts;
  int64_t stride;
};

// Calls `work(first, end)` on parts of the batch. `weight` is what a neuron's step costs.
void share_samples(const NeuronPass& pass, int64_t weight,
                   const std::function<void(int64_t, int64_t)>& work);
// Threads divide the samples or, where there are fewer of those, a large population.
void share_neurons(const NeuronPass& pass, const std::function<void(const NeuronShare&)>& work);

// Lowers `pass.non_finite_step` to step t of the pass. Any thread may call it.
void note_non_finite(const NeuronPass& pass, int64_t t);

// So many samples take each step together: their rows are adjacent, and their state stays in cache.
// A hook uses its weights once for all of them.
inline int64_t samples_together(const NeuronPass& pass) {
  if (pass.before_step) return pass.width > 256 ? 48 : 12;
  return pass.width > 2048 ? 1 : pass.width > 512 ? 4 : 8;
}

// How far ahead memory is fetched: along a long row, and otherwise to the sample's next step.
inline int64_t fetch_distance(const NeuronPass& pass, int64_t to_next_step) {
  return pass.width > 2048 ? 512 : to_next_step;
}

}  // namespace snn::cpu
