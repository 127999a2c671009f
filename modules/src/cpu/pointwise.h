#pragma once

#include "snn/core/events.h"
#include "snn/core/random.h"

namespace snn::cpu {

/// x <- factor * x
void scale(float* x, int64_t count, float factor);

/// w <- clip(w + rate * x, low, high) wherever rate * x is not 0.
void add_clipped(float* w, const float* x, int64_t count, float rate, float low, float high);

/// Scales each column of a matrix so that its magnitudes sum to `total`, unless they are all 0.
void normalize_columns(float* w, int64_t rows, int64_t columns, float total);

/// y[n] = scale[n % period] * x[n] + shift[n % period] in each row. The tables are padded as a
/// NeuronPass::Table is.
void affine(const float* x, int64_t rows, int64_t width, const float* scale, const float* shift,
            int64_t period, float* y);

/// Which random numbers a block of spikes uses.
struct Draws {
  Random random;
  int64_t first_sample, first_step, steps, batch;
  const int64_t* ids = nullptr;  ///< each column's global neuron id, where that is not the column
};

/// Spikes with the probabilities gain * `rates`, which has a row for each step and sample or, if it
/// is `held`, for each sample.
void bernoulli(const Draws& draws, const Events& rates, bool held, float gain, int64_t width,
               Events& spikes);

/// Numbers from the uniform, standard normal or standard exponential distribution.
enum class Distribution : uint8_t { uniform, normal, exponential };
void draw(const Draws& draws, Distribution distribution, int64_t width, float* out);

}  // namespace snn::cpu
