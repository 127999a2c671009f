#pragma once

#include "snn/core/random.h"
#include "snn/io/dataset.h"

namespace snn {

/// The random number generator of one transform for one sample.
class Dice {
 public:
  Dice(Random random, int64_t sample) : random_(random), sample_(sample) {}

  /// In (0, 1).
  double uniform() { return (random_.bits(sample_, 0, drawn_++).word[0] + 0.5) * 0x1p-32; }
  /// A whole number from `low` to `high`, both included.
  int64_t between(int64_t low, int64_t high) {
    return low + static_cast<int64_t>(uniform() * static_cast<double>(high - low + 1));
  }

 private:
  Random random_;
  int64_t sample_, drawn_ = 0;
};

/// One stage of a pipeline. It may be called from any thread.
class Transform {
 public:
  virtual ~Transform() = default;
  virtual Sample operator()(Sample sample, Dice& dice) const = 0;
  /// Whether it draws random numbers. A loader caches the output of the stages before the first
  /// that does.
  virtual bool random() const { return false; }
};

/// The transforms that descriptions can name; docs/reference/types.md lists them.
Registry<Transform>& transform_types();

using Pipeline = std::vector<std::shared_ptr<const Transform>>;

/// The transforms of a list of descriptions: `make_pipeline({{{"type", "Flatten"}}})`.
Pipeline make_pipeline(const std::vector<Description>& transforms);

/// The same descriptions, in which each `Standardize` that has no `mean` gets the mean and `std` of
/// what reaches it from the `training` data.
std::vector<Description> fit_transforms(std::vector<Description> transforms,
                                        const Dataset& training);

/// Cuts a stream of events into frames of equal duration, in constant memory.
///
///     FrameReader camera(EventReader("gesture.aedat4"), 25'000, 40, 40);
///     while (auto frame = camera.next()) act(net->forward(*frame));
class FrameReader {
 public:
  /// Frames last `step_us`, from the first event on, and the sensor is scaled to their size.
  FrameReader(EventReader events, int64_t step_us, int64_t height, int64_t width);

  /// Event counts `[1, 2, height, width]`, as float32. An event that comes late, out of order, goes
  /// into the present frame.
  std::optional<Tensor> next();

 private:
  struct Pending;

  EventReader reader_;
  std::shared_ptr<Pending> framer_;
};

}  // namespace snn
