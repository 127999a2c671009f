// The registry, and the transforms that leave events as events and tensors as tensors.

#include <torch/types.h>

#include <numbers>

#include "data/transforms.h"

namespace snn {
namespace {

// `sample` with a copy of its recording that `edit` has changed.
template <class Edit>
Sample with_edited_events(const Sample& sample, Edit edit) {
  auto copy = std::make_shared<Recording>(*sample.recording);
  edit(*copy);
  return {std::move(copy)};
}

struct DownsampleOptions : Options<DownsampleOptions> {
  Option<Shape> size{this, "size", required, "new height and width", between(1, 65536)};
};

// An event's x becomes floor(x * new width / width). Pictures are resized bilinearly.
class Downsample : public TransformWith<DownsampleOptions>, public SensorUser {
 public:
  explicit Downsample(Options given) : TransformWith(std::move(given)) {
    std::tie(height_, width_) = within("size", [&] { return height_and_width(options.size()); });
  }

  Sample operator()(Sample sample, Dice& /*dice*/) const override {
    if (sample.recording) {
      return with_edited_events(sample, [&](Recording& recording) {
        Sensor& sensor = recording.sensor;
        check_sensor(sensor);
        for (Event& event : recording.events) {
          event.x = static_cast<uint16_t>(event.x * width_ / sensor.width);
          event.y = static_cast<uint16_t>(event.y * height_ / sensor.height);
        }
        sensor = {width_, height_, sensor.polarities};
      });
    }
    const Tensor from = values_of(sample, 3).to(at::kFloat);
    const Tensor to =
        at::upsample_bilinear2d(sample.timed ? from : from.unsqueeze(0), {height_, width_}, false);
    return {nullptr, sample.timed ? to : to[0], sample.timed};
  }

 private:
  int64_t height_, width_;
};

struct ResizeOptions : Options<ResizeOptions> {
  Option<Shape> size{this, "size", required, "new height and width", between(1, 16384)};
  Option<std::string> fit{
      this, "fit", "stretch",
      "for another aspect ratio: stretch all of the picture, or crop its middle",
      one_of({"stretch", "crop"})};
};

// Bilinear, and averaging over all the pixels that a new one covers, as Pillow does.
class Resize : public TransformWith<ResizeOptions> {
 public:
  explicit Resize(Options given) : TransformWith(std::move(given)) {
    std::tie(height_, width_) = within("size", [&] { return height_and_width(options.size()); });
  }

  Sample operator()(Sample sample, Dice& /*dice*/) const override {
    Tensor from = values_of(sample, sample.timed ? 4 : 3);
    const int64_t height = from.size(-2), width = from.size(-1);
    if (height == height_ && width == width_) return sample;
    if (options.fit() == "crop") {
      const int64_t rows = std::clamp<int64_t>(width * height_ / width_, 1, height);
      const int64_t columns = std::clamp<int64_t>(height * width_ / height_, 1, width);
      from = from.narrow(-2, (height - rows) / 2, rows).narrow(-1, (width - columns) / 2, columns);
    }
    const Tensor to = at::_upsample_bilinear2d_aa(
        (sample.timed ? from : from.unsqueeze(0)).to(at::kFloat), {height_, width_}, false);
    return {nullptr, sample.timed ? to : to[0], sample.timed};
  }

 private:
  int64_t height_, width_;
};

struct DropEventsOptions : Options<DropEventsOptions> {
  Option<double> p{this, "p", 0.1, "probability of dropping each event", between(0, 1)};
};

// In frames, each unit of a whole count is an event, and so is any other value that is not zero.
class DropEvents : public TransformWith<DropEventsOptions> {
 public:
  using TransformWith::TransformWith;
  bool random() const override { return options.p() > 0; }

  Sample operator()(Sample sample, Dice& dice) const override {
    constexpr float kMostEvents = 4096;
    if (!random()) return sample;
    // The number of events between two that are dropped is geometric, which saves most draws.
    const auto next_gap = [&, scale = 1 / std::log1p(-options.p())] {
      return std::floor(std::log(dice.uniform()) * scale);
    };
    double gap = next_gap();
    const auto dropped_of = [&](double events) {
      int dropped = 0;
      for (; gap < events; ++dropped) gap += 1 + next_gap();
      gap -= events;
      return static_cast<float>(dropped);
    };
    if (sample.recording) {
      return with_edited_events(sample, [&](Recording& copy) {
        std::erase_if(copy.events, [&](const Event&) { return dropped_of(1) > 0; });
      });
    }
    const Tensor kept = sample.values.to(at::kFloat, false, true, at::MemoryFormat::Contiguous);
    for (float& value : std::span(kept.data_ptr<float>(), kept.numel())) {
      if (value == 0) continue;
      const bool counts =
          value > 0 && value <= kMostEvents && value == static_cast<float>(static_cast<int>(value));
      value -= counts ? dropped_of(value) : value * dropped_of(1);
    }
    return {nullptr, kept.to(sample.values.dtype()), sample.timed};
  }
};

struct RandomCropVideoOptions : Options<RandomCropVideoOptions> {
  Option<Shape> size{this, "size", required, "height and width of the crop", between(1, 65536)};
  Option<int64_t> padding{this, "padding", 0, "zeros added on every side first", between(0, 4096)};
};

class RandomCropVideo : public TransformWith<RandomCropVideoOptions>, public SensorUser {
 public:
  explicit RandomCropVideo(Options given) : TransformWith(std::move(given)) {
    std::tie(height_, width_) = within("size", [&] { return height_and_width(options.size()); });
  }
  bool random() const override { return true; }

  Sample operator()(Sample sample, Dice& dice) const override {
    const int64_t pad = options.padding();
    const Tensor padded = at::constant_pad_nd(values_of(sample, 3), {pad, pad, pad, pad});
    if (padded.size(-2) < height_ || padded.size(-1) < width_) {
      throw ShapeError("RandomCropVideo cannot cut ", height_, " by ", width_, " from frames that ",
                       "are ", padded.size(-2), " by ", padded.size(-1), " with their padding");
    }
    const int64_t top = dice.between(0, padded.size(-2) - height_);
    const int64_t left = dice.between(0, padded.size(-1) - width_);
    return {nullptr, padded.narrow(-2, top, height_).narrow(-1, left, width_), sample.timed};
  }

 private:
  int64_t height_, width_;
};

struct RandomNoiseOptions : Options<RandomNoiseOptions> {
  Option<double> level{this, "level", required,
                       "hot pixels as a fraction of all pixels, drawn with replacement",
                       between(0, 100)};
  Option<double> increment{this, "increment", 1, "value added to each hot pixel"};
  Option<bool> per_frame{this, "per_frame", false, "draw other pixels for every frame"};
};

// BIDL's noise: hot pixels, the same in every channel and, unless `per_frame`, every frame.
class RandomNoise : public TransformWith<RandomNoiseOptions> {
 public:
  using TransformWith::TransformWith;
  bool random() const override { return options.level() > 0; }

  Sample operator()(Sample sample, Dice& dice) const override {
    const Tensor& values = values_of(sample, 3);
    const int64_t frames = options.per_frame() && values.dim() > 3 ? values.size(0) : 1;
    const int64_t size = values.size(-2) * values.size(-1);
    const Tensor hot = at::zeros({frames, 1, values.size(-2), values.size(-1)}, at::kFloat);
    const auto draws = static_cast<int64_t>(options.level() * size + 1e-9);
    float* pixels = hot.data_ptr<float>();
    for (int64_t t = 0; t < frames; ++t, pixels += size) {
      for (int64_t i = 0; i < draws; ++i)
        pixels[dice.between(0, size - 1)] = static_cast<float>(options.increment());
    }
    return {nullptr, values + (frames > 1 ? hot : hot[0]), sample.timed};
  }
};

struct RotateOptions : Options<RotateOptions> {
  Option<double> degrees{this, "degrees", required, "angle, anticlockwise as the image is shown",
                         between(-360, 360)};
};

// Turns a sample about its centre. An event goes to the nearest pixel, and is dropped if that is
// off the sensor. Pictures are resampled bilinearly, with zeros around them.
class Rotate : public TransformWith<RotateOptions>, public SensorUser {
 public:
  using TransformWith::TransformWith;

  Sample operator()(Sample sample, Dice& /*dice*/) const override {
    const double angle = options.degrees() * std::numbers::pi / 180;
    const double cos = std::cos(angle), sin = std::sin(angle);
    if (sample.recording) {
      return with_edited_events(sample, [&](Recording& recording) {
        const Sensor& sensor = recording.sensor;
        check_sensor(sensor);
        const double mid_x = (sensor.width - 1) / 2.0, mid_y = (sensor.height - 1) / 2.0;
        for (const Event& event : std::exchange(recording.events, {})) {
          const double dx = event.x - mid_x, dy = event.y - mid_y;
          const auto x = std::lround(mid_x + cos * dx + sin * dy);
          const auto y = std::lround(mid_y - sin * dx + cos * dy);
          if (x < 0 || x >= sensor.width || y < 0 || y >= sensor.height) continue;
          recording.events.push_back(
              {event.t, static_cast<uint16_t>(x), static_cast<uint16_t>(y), event.polarity});
        }
      });
    }
    const Tensor& values = values_of(sample, 3);
    const Tensor planes = values.to(at::kFloat).flatten(0, -3).unsqueeze(0);
    // From the result back to the source, in coordinates that run from -1 to 1 on both axes.
    const double aspect = static_cast<double>(values.size(-2)) / values.size(-1);
    const Tensor map = at::tensor({cos, -sin * aspect, 0.0, sin / aspect, cos, 0.0}, at::kFloat);
    const Tensor grid = at::affine_grid_generator(map.view({1, 2, 3}), planes.sizes(), false);
    return {nullptr, at::grid_sampler(planes, grid, 0, 0, false).view(values.sizes()),
            sample.timed};
  }
};

struct FlipOptions : Options<FlipOptions> {
  Option<std::string> axis{this, "axis", "x", "the axis to reverse",
                           one_of({"x", "y", "polarity"})};
  Option<double> p{this, "p", 0.5, "probability of flipping a sample", between(0, 1)};
};

class Flip : public TransformWith<FlipOptions>, public SensorUser {
 public:
  using TransformWith::TransformWith;
  bool random() const override { return options.p() > 0 && options.p() < 1; }

  Sample operator()(Sample sample, Dice& dice) const override {
    if (sample.recording) check_sensor(sample.recording->sensor);
    if (dice.uniform() >= options.p()) return sample;
    const int64_t axis = options.axis() == "x" ? -1 : options.axis() == "y" ? -2 : -3;
    if (!sample.recording) return {nullptr, values_of(sample, 3).flip(axis), sample.timed};
    return with_edited_events(sample, [&](Recording& recording) {
      const Sensor& sensor = recording.sensor;
      for (auto& [t, x, y, polarity] : recording.events) {
        if (axis == -1) x = static_cast<uint16_t>(sensor.width - 1 - x);
        if (axis == -2) y = static_cast<uint16_t>(sensor.height - 1 - y);
        if (axis == -3) polarity = static_cast<uint8_t>(sensor.polarities - 1 - polarity);
      }
    });
  }

 private:
  bool needs_sensor() const override { return options.axis() != "polarity" && options.p() > 0; }
};

struct HotPixelFilterOptions : Options<HotPixelFilterOptions> {
  Option<double> persistence{this, "persistence", 1,
                             "for frames: subtract the level that a pixel reaches in at least this "
                             "fraction of them",
                             between(0.01, 1)};
  Option<double> max_rate{this, "max_rate", 500,
                          "for events: drop the pixels whose mean rate is above this, Hz",
                          above(0)};
};

class HotPixelFilter : public TransformWith<HotPixelFilterOptions> {
 public:
  using TransformWith::TransformWith;

  Sample operator()(Sample sample, Dice& /*dice*/) const override {
    if (sample.recording) return with_edited_events(sample, [&](auto& copy) { drop_hot(copy); });
    const Tensor& frames = values_of(sample, 4);
    const int64_t steps = frames.size(0);
    const int64_t rank = steps + 1 - static_cast<int64_t>(std::ceil(options.persistence() * steps));
    const Tensor level = rank == 1 ? frames.amin(0) : std::get<0>(frames.kthvalue(rank, 0));
    return {nullptr, frames.maximum(level) - level, true};
  }

 private:
  void drop_hot(Recording& recording) const {
    const auto pixel = [](const Event& event) { return uint32_t{event.y} << 16 | event.x; };
    std::unordered_map<uint32_t, int64_t> counts;
    for (const Event& event : recording.events) ++counts[pixel(event)];
    const double most =
        std::max(1.0, options.max_rate() * 1e-6 * (recording.end - recording.start));
    std::erase_if(recording.events,
                  [&](const Event& event) { return counts[pixel(event)] > most; });
  }
};

struct NormalizeOptions : Options<NormalizeOptions> {
  Option<double> mean{this, "mean", 0, "mean to subtract"};
  Option<double> deviation{this, "std", 1, "standard deviation to divide by", above(0)};
};

class Normalize : public TransformWith<NormalizeOptions> {
 public:
  using TransformWith::TransformWith;

  Sample operator()(Sample sample, Dice& /*dice*/) const override {
    const Tensor values = values_of(sample, 1).to(at::kFloat);
    return {nullptr, (values - options.mean()) / options.deviation(), sample.timed};
  }
};

struct FlattenSampleOptions : Options<FlattenSampleOptions> {
  Option<bool> time{this, "time", false, "join the steps too, into one vector without time"};
};

class FlattenSample : public TransformWith<FlattenSampleOptions> {
 public:
  using TransformWith::TransformWith;

  Sample operator()(Sample sample, Dice& /*dice*/) const override {
    const bool timed = sample.timed && !options.time();
    return {nullptr, values_of(sample, 1).flatten(timed ? 1 : 0), timed};
  }
};

SNN_REGISTER(transform_types(), Downsample, "Downsample", "shrinks events, frames or images",
             R"({"size": 4})");
SNN_REGISTER(transform_types(), Resize, "Resize", "brings images or frames of any size to one",
             R"({"size": 4})");
SNN_REGISTER(transform_types(), DropEvents, "DropEvents",
             "drops events at random, from a recording or from frames");
SNN_REGISTER(transform_types(), RandomCropVideo, "RandomCropVideo",
             "pads, and crops all frames at one random place", R"({"size": 4})");
SNN_REGISTER(transform_types(), RandomNoise, "RandomNoise", "adds hot pixels", R"({"level": 0.4})");
SNN_REGISTER(transform_types(), Rotate, "Rotate", "turns a sample about its centre",
             R"({"degrees": 30})");
SNN_REGISTER(transform_types(), Flip, "Flip", "mirrors a sample, or swaps its polarities");
SNN_REGISTER(transform_types(), HotPixelFilter, "HotPixelFilter",
             "removes pixels that are always active");
SNN_REGISTER(transform_types(), Normalize, "Normalize", "(x - mean) / std");
SNN_REGISTER(transform_types(), FlattenSample, "Flatten", "makes each step one vector");

}  // namespace

Registry<Transform>& transform_types() {
  static Registry<Transform> registry;
  return registry;
}

Pipeline make_pipeline(const std::vector<Description>& transforms) {
  Pipeline pipeline;
  for (const auto& transform : transforms) {
    pipeline.push_back(within(std::to_string(pipeline.size()),
                              [&] { return transform_types().create(transform); }));
  }
  return pipeline;
}

Sample PipelineRun::apply(Sample sample, size_t from, size_t to) try {
  for (size_t i = from; i < to; ++i) {
    if (sample.recording) sensor = sample.recording->sensor;
    if (const auto* user = dynamic_cast<const SensorUser*>(pipeline[i].get()))
      user->check_sensor(sensor);
    Dice dice(Random{static_cast<uint64_t>(seed)}.fork(i + 1), epoch * dataset.size() + index);
    const Sample before{nullptr,     {},         false, sample.target, sample.step_targets,
                        sample.mask, sample.rate};
    sample = (*pipeline[i])(std::move(sample), dice);
    if (!sample.target.defined()) sample.target = before.target;
    if (!sample.step_targets.defined()) sample.step_targets = before.step_targets;
    if (!sample.mask.defined()) sample.mask = before.mask;
    if (sample.rate == 0) sample.rate = before.rate;
  }
  return sample;
} catch (const Error& error) {
  if (typeid(error) == typeid(ShapeError))
    throw ShapeError(dataset.origin(index), ": ", error.what());
  if (typeid(error) == typeid(Error)) throw Error(dataset.origin(index), ": ", error.what());
  throw;
}

Sample retimed(Sample sample, Tensor values, const std::function<int64_t(int64_t)>& source) {
  sample.values = std::move(values);
  if (!sample.step_targets.defined()) return sample;
  std::vector<int64_t> steps(sample.values.size(0));
  for (int64_t t = 0; t < std::ssize(steps); ++t) steps[t] = source(t);
  const Tensor wanted = at::tensor(steps),
               within = wanted.clamp(0, sample.step_targets.size(0) - 1);
  sample.step_targets = sample.step_targets.index_select(0, within);
  sample.mask = sample.mask.defined()
                    ? sample.mask.index_select(0, within).ne(0) & wanted.eq(within)
                    : wanted.eq(within);
  return sample;
}

void SensorUser::check_sensor(const Sensor& sensor) const {
  if (!sensor.guessed || !needs_sensor()) return;
  throw Error(
      *registered_name(typeid(*this)), " needs the size of the sensor, but the event file ",
      "does not state it; set 'sensor' to [height, width] (in a config, under data.format)");
}

Tensor narrow_counts(const Tensor& counts) {
  return counts.max().item<float>() <= 255 ? counts.to(at::kByte) : counts;
}

std::pair<int64_t, int64_t> height_and_width(const Shape& size) {
  if (size.empty() || size.size() > 2)
    throw OptionError({}, "expected one size, or [height, width]");
  return {size.front(), size.back()};
}

}  // namespace snn
