#pragma once

#include "cpu/poisson.h"
#include "cpu/sampling.h"
#include "snn/core/device.h"

// The device kernels besides the neurons'. Each gives what its CPU counterpart does, and no two
// threads write to one place, so results do not depend on scheduling.
namespace snn::device {

// A thread for each entry of a trace: x <- decay * x + gain * s, through all the steps.
struct TraceSteps {
  float* trace;
  const float* spikes;
  int64_t steps, size;
  float decay, gain;
  bool nearest;

  SNN_INLINE void operator()(int64_t i) const {
    float x = trace[i];
    for (int64_t t = 0; t < steps; ++t) {
      const float s = spikes[t * size + i];
      x = (nearest && s != 0 ? 0 : decay * x) + gain * s;
    }
    trace[i] = x;
  }
};

// A thread for each neuron and sample. `rate_stride` is 0 for rates that are constant in time.
struct PoissonSpikes {
  cpu::Draws draws;
  const float* rates;
  int64_t width, rate_stride;
  float gain;
  float* spikes;

  SNN_INLINE void operator()(int64_t i) const {
    uint32_t hits = 0;
    for (int64_t t = 0; t < draws.steps; ++t) {
      const int64_t step = draws.first_step + t;
      if (t == 0 || step % 16 == 0 || rate_stride != 0) {
        hits = draws.random.trials(draws.first_sample + i / width, i % width, step / 16,
                                   gain * rates[t * rate_stride + i]);
      }
      spikes[t * draws.batch * width + i] = static_cast<float>(hits >> (step % 16) & 1);
    }
  }
};

// A thread for each number. `table` has the `modes` of a `cpu::PoissonCounts`, or else its limits.
struct PoissonNumbers {
  cpu::Draws draws;
  const double* table;
  bool modes;
  int64_t limits, lowest, width;
  float gain;
  float* out;

  SNN_INLINE void operator()(int64_t i) const {
    const uint32_t bits = cpu::PoissonCounts::word_of(draws, i / width, i % width);
    int64_t passed = 0;
    while (passed < limits && bits > table[passed]) ++passed;
    out[i] = gain * (modes ? static_cast<float>(cpu::poisson_from_mode(table + i % width * 3, bits))
                           : static_cast<float>(lowest + passed));
  }
};

// A thread for each number.
struct RandomNumbers {
  cpu::Draws draws;
  cpu::Distribution distribution;
  int64_t width;
  float* out;

  SNN_INLINE void operator()(int64_t i) const {
    out[i] = draws.number(distribution, i / width, i % width);
  }
};

// A thread for each row and target of a sparse connection, which adds its synapses in order.
struct SparseSums {
  const float *axons, *weights;
  const int64_t* target_offsets;
  const int32_t *slots, *axon_of;
  int64_t axon_count, targets;
  float* out;

  SNN_INLINE void operator()(int64_t i) const {
    const float* row = axons + i / targets * axon_count;
    float sum = 0;
    for (int64_t k = target_offsets[i % targets]; k < target_offsets[i % targets + 1]; ++k) {
      const float spike = row[axon_of[slots[k]]];
      if (spike != 0) sum += spike * weights[slots[k]];
    }
    out[i] = sum;
  }
};

// Its transpose: a thread for each row and source.
struct SparseTransposedSums {
  const float *currents, *weights;
  const int64_t* offsets;
  const int32_t* target_of;
  int64_t sources, targets;
  float* out;

  SNN_INLINE void operator()(int64_t i) const {
    const float* row = currents + i / sources * targets;
    float sum = 0;
    for (int64_t s = offsets[i % sources]; s < offsets[i % sources + 1]; ++s)
      sum += row[target_of[s]] * weights[s];
    out[i] = sum;
  }
};

// A thread for each sparse synapse: the sum over rows of its axon times its target.
struct SparseCorrelation {
  const float *axons, *currents;
  const int32_t *axon_of, *target_of;
  int64_t rows, axon_count, targets;
  float* out;

  SNN_INLINE void operator()(int64_t s) const {
    float sum = 0;
    for (int64_t r = 0; r < rows; ++r)
      sum += axons[r * axon_count + axon_of[s]] * currents[r * targets + target_of[s]];
    out[s] = sum;
  }
};

// A thread for each row and target of a dense connection with a delay for each synapse. Weights and
// delays are source-major, so neighbouring threads read neighbouring memory.
struct DelayedSums {
  const float *axons, *weights;
  const int16_t* delays;
  int64_t shortest, sources, axon_count, targets;
  float* out;

  SNN_INLINE void operator()(int64_t i) const {
    const float* row = axons + i / targets * axon_count;
    float sum = 0;
    for (int64_t j = 0, s = i % targets; j < sources; ++j, s += targets) {
      sum += row[(delays[s] - shortest) * sources + j] * weights[s];
    }
    out[i] = sum;
  }
};

}  // namespace snn::device
