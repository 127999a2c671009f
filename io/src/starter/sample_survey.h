#pragma once

#include "snn/io/transform.h"

namespace snn {

/// What a few hundred samples of a data set are like, after some transforms.
struct SampleSurvey {
  SampleSurvey(const Dataset& data, const std::vector<Description>& transforms);

  bool recordings = false, timed = false;
  /// Of one step: the median of each axis, and whether all samples have that.
  Shape shape;
  bool one_shape = true;
  /// The shortest, the median and the longest, and what 98% do not exceed.
  int64_t least_steps = 0, median_steps = 0, most_steps = 0, usual_steps = 0;
  /// The median, in Hz; 0 if the samples state none.
  int64_t rate = 0;
  /// The largest of the recordings.
  Sensor sensor;
  /// Whether the values are spikes or counts of them: small, whole and mostly zero.
  bool spikes = true;
  /// Whether all channels of every image are the same.
  bool grey = true;
  /// Whether a vector is like a flat picture: many values, from 0 up to about the same largest one.
  bool one_scale = false;
  double root_mean_square = 0;
  /// The numbers in a target, and whether they are all 0 or 1.
  int64_t outputs = 0;
  bool binary_targets = true;
};

}  // namespace snn
