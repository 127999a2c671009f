// The sums and the arithmetic of a batch norm. Tables are padded as a NeuronPass::Table is.
#pragma once

#include <cstdint>

namespace snn::cpu {

/// An array `[segments, count, channels]`, whose sums run over its second axis, in an order that no
/// thread count changes.
struct Segments {
  int64_t segments, count, channels;
};

/// The mean and the biased variance, each `[segments, channels]`.
void moments(const float* x, Segments shape, float* means, float* variances);

/// `[2, segments, channels]`: the sums of dy, and of dy (x - mean). `means` is `[segments, pitch]`.
void gradient_sums(const float* x, const float* dy, Segments shape, const float* means,
                   int64_t pitch, float* sums);

/// dx = scale * dy + slope * (x - mean) + bias, or only the first term if `slope` is null.
struct NormSlopes {
  const float *scale, *mean, *slope, *bias;
  int64_t period;
};
void norm_backward(const float* x, const float* dy, int64_t width, NormSlopes tables, float* dx);

/// The tables of y = scale * x + shift, of `size` entries each, for a norm by fixed statistics.
struct FixedNorm {
  const float *weight, *bias, *mean, *variance;
  float eps;
};
void fold_norm(FixedNorm norm, int64_t channels, int64_t size, float* scale, float* shift);

}  // namespace snn::cpu
