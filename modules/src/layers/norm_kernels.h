#pragma once

#include "snn/core/device.h"

// A batch norm's arithmetic on its channels, as kernels for a device or the host.
// A segment is a set of rows that share their statistics: one step, or a whole sequence.
namespace snn::device {

// Where a norm's mean and variance come from.
enum class Statistics : uint8_t { fixed, batch, adapting };

// What a norm does to each segment and channel, each as `[segments, pitch]`. For the SIMD loops a
// segment's channels repeat up to the pitch.
struct NormTables {
  int64_t segments, channels, pitch;
  float *mean, *inverse_std;
  float *scale, *shift;  // y = scale * x + shift
  float *slope, *bias;   // dx = scale * dy + slope * (x - mean) + bias

  SNN_INLINE void set(float* table, int64_t segment, int64_t channel, float value) const {
    for (int64_t c = channel; c < pitch; c += channels) table[segment * pitch + c] = value;
  }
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
  float repeats;  // how many values of the batch each of those stands for

  SNN_INLINE void operator()(int64_t c) const {
    float mean = running_mean[c], variance = running_var[c];
    for (int64_t s = 0, at = c; s < out.segments; ++s, at += out.channels) {
      const int64_t update = *updates - later - (out.segments - 1 - s);
      const float m = momentum > 0 ? momentum : 1 / static_cast<float>(update);
      if (source == Statistics::batch) {
        mean = means[at];
        variance = variances[at];
        running_mean[c] += m * (mean - running_mean[c]);
        running_var[c] +=
            m * (variance * (repeats * count) / (repeats * count - 1) - running_var[c]);
      } else if (source == Statistics::adapting) {  // as `BatchNormImpl::adapt`
        const float drift = means[at] - mean;
        running_var[c] = variance += m * (variances[at] + (1 - m) * drift * drift - variance);
        running_mean[c] = mean += m * drift;
      }
      const float deviation = sqrtf(variance + eps);
      const float scale = weight[c] / deviation;
      out.set(out.mean, s, c, mean);
      out.set(out.inverse_std, s, c, 1 / deviation);
      out.set(out.scale, s, c, scale);
      out.set(out.shift, s, c, bias[c] - mean * scale);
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
    for (int64_t s = 0, at = c; s < tables.segments; ++s, at += tables.channels) {
      const float inverse_std = tables.inverse_std[s * tables.pitch + c],
                  scale = tables.scale[s * tables.pitch + c];
      const float plain = sums[at], weighted = sums[size + at] * inverse_std;
      tables.set(tables.slope, s, c, -scale * inverse_std * weighted / count);
      tables.set(tables.bias, s, c, -scale * plain / count);
      if (!weight_gradient) continue;
      weight_gradient[c] += weighted;
      bias_gradient[c] += plain;
    }
  }
};

}  // namespace snn::device
