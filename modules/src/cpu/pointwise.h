#pragma once

#include <span>

#include "snn/core/events.h"

namespace snn::cpu {

/// x <- factor * x
void scale(float* x, int64_t count, float factor);

/// Whether none is NaN or infinite.
bool all_finite(const float* x, int64_t count);

/// w <- clip(w + rate * x, low, high) wherever rate * x is not 0.
void add_clipped(float* w, const float* x, int64_t count, float rate, float low, float high);
/// The same for a sparse x and each of several w, whose weights lie `stride` apart.
void add_clipped(std::span<float* const> w, int64_t stride, Events::Row x, float rate, float low,
                 float high);

/// Scales each column of a matrix to the L1 or `euclidean` norm `total`, unless it is all 0.
void normalize_columns(float* w, int64_t rows, int64_t columns, float total, bool euclidean);

/// y[n] = scale[n % period] * x[n] + shift[n % period] in each row. The tables are padded as a
/// NeuronPass::Table is.
void affine(const float* x, int64_t rows, int64_t width, const float* scale, const float* shift,
            int64_t period, float* y);

}  // namespace snn::cpu
