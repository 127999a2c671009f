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

/// Whole, non-negative float32 counts as uint8 if all fit, and otherwise as they are.
Tensor narrow_counts(const Tensor& counts);

/// Height and width, from an option that gives both or one for both.
std::pair<int64_t, int64_t> height_and_width(const Shape& size);

}  // namespace snn
