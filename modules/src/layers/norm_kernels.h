#pragma once

#include "snn/core/device.h"

// A batch norm's arithmetic on its channels, as device kernels. The sums over a batch are ATen's.
// A segment is a set of rows that share their statistics: one step, or a whole sequence.
namespace snn::device {

// Where a norm's mean and variance come from.
enum class Statistics : uint8_t { fixed, batch, adapting };

// What a norm does to each segment and channel, each as `[segments, channels]`.
struct NormTables {
  int64_t segments, channels;
  float *mean, *inverse_std;
  float *scale, *shift;  // y = scale * x + shift
  float *slope, *bias;   // dx = scale * dy + slope * (x - mean) + bias
};

// A thread for each channel, which takes the segments in order and updates the running statistics.
struct NormStatistics {
  NormTables out;
  Statistics source;
  const float *means, *variances;  // of each segment, over `count` values
  float count, eps, momentum;
  const float *weight, *bias;
  float *running_mean, *running_var;
  const int64_t* updates;  // so far, counting these segments and `later` more
  int64_t later;

  SNN_INLINE void operator()(int64_t c) const {
    float mean = running_mean[c], variance = running_var[c];
    for (int64_t s = 0, at = c; s < out.segments; ++s, at += out.channels) {
      const int64_t update = *updates - later - (out.segments - 1 - s);
      const float m = momentum > 0 ? momentum : 1 / static_cast<float>(update);
      if (source == Statistics::batch) {
        mean = means[at];
        variance = variances[at];
        running_mean[c] += m * (mean - running_mean[c]);
        running_var[c] += m * (variance * count / (count - 1) - running_var[c]);
      } else if (source == Statistics::adapting) {  // as `BatchNormImpl::adapt`
        const float drift = means[at] - mean;
        running_var[c] = variance += m * (variances[at] + (1 - m) * drift * drift - variance);
        running_mean[c] = mean += m * drift;
      }
      const float deviation = sqrtf(variance + eps);
      out.mean[at] = mean;
      out.inverse_std[at] = 1 / deviation;
      out.scale[at] = weight[c] / deviation;
      out.shift[at] = bias[c] - mean * out.scale[at];
    }
  }
};

// A thread for each channel. With z the normalised input and <> the mean over a segment, a norm by
// the batch has dx = scale * (dy - <dy> - z <dy z>).
struct NormGradients {
  NormTables tables;
  const float* sums;  // `[2, segments, channels]`: of dy, and of dy (x - mean), over `count` values
  float count;
  float *weight_gradient, *bias_gradient;  // null if they are frozen

  SNN_INLINE void operator()(int64_t c) const {
    const int64_t size = tables.segments * tables.channels;
    for (int64_t at = c; at < size; at += tables.channels) {
      const float plain = sums[at], weighted = sums[size + at] * tables.inverse_std[at];
      tables.slope[at] = -tables.scale[at] * tables.inverse_std[at] * weighted / count;
      tables.bias[at] = -tables.scale[at] * plain / count;
      if (!weight_gradient) continue;
      weight_gradient[c] += weighted;
      bias_gradient[c] += plain;
    }
  }
};

}  // namespace snn::device
