#pragma once

#include "snn/io/transform.h"

// Helpers shared by the transforms.

namespace snn {

/// A transform whose result may depend on where the sensor's edges are.
class SensorUser {
 public:
  virtual ~SensorUser() = default;
  /// Throws if the size of the sensor that a sample came from is only guessed, and it matters.
  void check_sensor(const Sensor& sensor) const;

 private:
  virtual bool needs_sensor() const { return true; }
};

template <class OptionsType>
class TransformWith : public Transform {
 public:
  using Options = OptionsType;
  explicit TransformWith(Options given) : options(std::move(given)) {}

 protected:
  /// The tensor of a sample that must have one, with at least `axes` axes.
  const Tensor& values_of(const Sample& sample, int64_t axes) const {
    if (sample.recording || sample.values.dim() < axes) {
      throw Error(*registered_name(typeid(*this)), " needs ", axes < 4 ? "images or " : "",
                  "frames, but gets ",
                  sample.recording ? "events; put Frames before it"
                                   : concat("the shape ", sample.values.sizes()));
    }
    return sample.values;
  }

  Options options;
};

/// A transform of sequences.
template <class OptionsType>
class SequenceTransform : public TransformWith<OptionsType> {
 public:
  using TransformWith<OptionsType>::TransformWith;

 protected:
  /// The tensor `[T, ...]` of a sample that must have one.
  const Tensor& steps_of(const Sample& sample) const {
    const Tensor& values = this->values_of(sample, 1);
    if (sample.timed) return values;
    throw Error(*registered_name(typeid(*this)),
                " needs a sequence, but gets a sample without time, of the shape ", values.sizes());
  }
};

/// `sample` with other `values`, whose step t takes the targets of its old step `source(t)`. A step
/// whose source is outside the sample is masked.
Sample retimed(Sample sample, Tensor values, const std::function<int64_t(int64_t)>& source);

/// One sample's way through a pipeline. Errors name the sample.
struct PipelineRun {
  const Pipeline& pipeline;
  const Dataset& dataset;
  int64_t index, epoch = 0, seed = 0;
  Sensor sensor = {};  ///< of the events that the sample was last, since frames do not keep it

  /// Applies the stages from `from` up to `to`. What a stage leaves out of the targets and the rate
  /// stays as it was.
  Sample apply(Sample sample, size_t from, size_t to);
};

/// Whether a description is of a `Standardize` that has yet to be fitted.
bool needs_fitting(const Description& transform);

/// Whole, non-negative float32 counts as uint8 if all fit, and otherwise as they are.
Tensor narrow_counts(const Tensor& counts);

/// Height and width, from an option that gives both or one for both.
std::pair<int64_t, int64_t> height_and_width(const Shape& size);

}  // namespace snn
