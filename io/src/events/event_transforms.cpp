// From events to frames, and from images to events.

#include <torch/types.h>

#include <numeric>

#include "data/transforms.h"
#include "snn/io/serving.h"

namespace snn {
namespace {

struct FramesOptions : Options<FramesOptions> {
  Option<int64_t> steps{this, "steps", required, "number of frames", between(1, 1e6)};
  Option<std::string> by{this, "by", "time", "whether frames have equal durations or event counts",
                         one_of({"time", "count"})};
  Option<bool> spread{this, "spread", false,
                      "by count: spread the leftover events over all frames, not into the last"};
  Optional<int64_t> step_us{this, "step_us", unset,
                            "duration of a frame, µs; default: the frames span the recording",
                            between(1, 1e11)};
  Optional<int64_t> start_us{
      this, "start_us", unset,
      "the time on the recording's clock at which frames start, µs; default: its start",
      between(-4e18, 4e18)};
  Option<int64_t> offset{this, "offset", 0, "frames skipped before the window", between(0, 1e6)};
  Option<bool> random_start{this, "random_start", false, "start the window at a random time"};
  Option<bool> from_first_event{this, "from_first_event", false,
                                "start the frames at the window's first event, as BIDL does"};
  Option<int64_t> jitter_us{this, "jitter_us", 0, "random shift of the frames' borders, µs",
                            between(0, 1e11)};
  Option<int64_t> every{this, "every", 1, "keep only every Nth frame", at_least(1)};
  Option<bool> binary{this, "binary", false, "1 for any events, instead of their count"};
  Option<bool> transpose{this, "transpose", false,
                         "use x as the row index, as in BIDL's HDF5 loader"};
};

class Frames : public TransformWith<FramesOptions> {
 public:
  explicit Frames(Options given) : TransformWith(std::move(given)) {
    if (options.by() == "count" && options.step_us()) {
      throw OptionError({"step_us"}, "frames by count have no fixed duration; remove it");
    }
    if (options.start_us() && (options.by() == "count" || options.from_first_event())) {
      throw OptionError(
          {"start_us"},
          "fixes where frames by time start; remove it, or 'by' and 'from_first_event'");
    }
    if (!options.step_us() && (random() || options.offset() > 0 || options.from_first_event())) {
      throw OptionError({"step_us"}, "is required to place a window");
    }
  }

  bool random() const override { return options.random_start() || options.jitter_us() > 0; }

  Sample operator()(Sample sample, Dice& dice) const override {
    if (!sample.recording) return sample;  // the file held frames already
    const Recording& recording = *sample.recording;
    if (recording.sensor.guessed) {
      warn_once(
          "Frames: an event file does not state the size of its sensor, so its frames end at its "
          "largest coordinates and may differ from other files'; set 'sensor' to [height, width] "
          "(in a config, under data.format)");
    }
    const auto borders = options.by() == "count" ? by_count(recording) : by_time(recording, dice);
    Tensor frames = count<uint8_t>(recording, borders);
    if (!frames.defined()) frames = count<float>(recording, borders);
    return {nullptr, frames, true};
  }

 private:
  // The index of each frame's first event, and of the event after the last frame.
  using Borders = std::vector<int64_t>;

  // Leftover events go into the last frame, unless that would leave all the others empty.
  Borders by_count(const Recording& recording) const {
    const int64_t events = std::ssize(recording.events), steps = options.steps();
    const int64_t each = events / steps;
    const bool spread = options.spread() || each == 0;
    if (!spread && events % steps > each) {
      warn_once(
          "Frames: the events left over by count more than double the last frame; set 'spread' to "
          "share them among all frames");
    }
    Borders borders(steps + 1, events);
    for (int64_t i = 0; i < steps; ++i) borders[i] = spread ? even_share(events, i) : i * each;
    return borders;
  }

  // ceil(total * frame / steps), without overflow.
  int64_t even_share(int64_t total, int64_t frame) const {
    const int64_t steps = options.steps();
    return total / steps * frame + (total % steps * frame + steps - 1) / steps;
  }

  // A window that is empty, or longer than the recording, gives frames of zeros.
  Borders by_time(const Recording& recording, Dice& dice) const {
    const auto& events = recording.events;
    const auto first_from = [&](int64_t t) {
      return std::ranges::lower_bound(events, t, {}, &Event::t) - events.begin();
    };
    const int64_t anchor = options.start_us().value_or(recording.start);
    const int64_t steps = options.steps(), span = recording.end - anchor;
    if (!options.step_us()) {
      Borders borders(steps + 1);
      for (int64_t i = 0; i <= steps; ++i) {
        borders[i] = first_from(anchor + even_share(std::max<int64_t>(span, 0), i));
      }
      return borders;
    }
    const int64_t step = *options.step_us();
    const int64_t start = anchor + (options.random_start()
                                        ? dice.between(0, std::max<int64_t>(span - steps * step, 0))
                                        : options.offset() * step);
    Borders borders(steps + 1, first_from(start + steps * step));
    borders[0] = first_from(start);
    if (borders[0] == borders[steps]) return borders;
    const int64_t origin = options.from_first_event() ? events[borders[0]].t : start;
    for (int64_t i = 1; i < steps; ++i) {
      const int64_t shift = dice.between(-options.jitter_us(), options.jitter_us());
      borders[i] =
          std::clamp(first_from(origin + i * step + shift), borders[i - 1], borders[steps]);
    }
    return borders;
  }

  // Undefined if a count does not fit into a byte.
  template <class Count>
  Tensor count(const Recording& recording, const Borders& borders) const {
    constexpr double kMaxCells = 1 << 30;
    const auto [width, height, polarities] = recording.sensor;
    const int64_t kept = (options.steps() - 1) / options.every() + 1;
    if (static_cast<double>(kept) * polarities * height * width > kMaxCells) {
      throw Error("Frames: ", kept, " frames of ", height, " by ", width,
                  " are past the limit of 2^30 values; put Downsample before Frames");
    }
    const bool transpose = options.transpose(), binary = options.binary();
    Tensor frames =
        at::zeros({kept, polarities, transpose ? width : height, transpose ? height : width},
                  c10::CppTypeToScalarType<Count>::value);
    const int64_t per_x = transpose ? height : 1, per_y = transpose ? 1 : width;
    const Event* events = recording.events.data();
    for (int64_t k = 0; k < kept; ++k) {
      Count* frame = frames.data_ptr<Count>() + k * polarities * height * width;
      const Event* last = events + borders[k * options.every() + 1];
      for (const Event* e = events + borders[k * options.every()]; e != last; ++e) {
        Count& cell = frame[e->polarity * height * width + e->y * per_y + e->x * per_x];
        cell = binary ? 1 : static_cast<Count>(cell + 1);
        if (cell == 0) return {};
      }
    }
    return frames;
  }
};

struct SaccadeOptions : Options<SaccadeOptions> {
  Option<int64_t> steps{this, "steps", required, "number of frames", between(2, 1e5)};
  Optional<Shape> size{this, "size", unset, "height and width of the video; else the image's",
                       between(1, 4096)};
  Option<std::vector<Shape>> path{this, "path",
                                  std::vector<Shape>{{-2, -2}, {0, 2}, {2, -2}, {-2, -2}},
                                  "corners (x, y) that the image passes, pixels from the centre"};
};

// Moves an image along a polygon, giving each side the same time, as the camera of N-MNIST did.
class Saccade : public TransformWith<SaccadeOptions> {
 public:
  explicit Saccade(Options given) : TransformWith(std::move(given)) {
    const auto& path = options.path();
    if (path.size() < 2 || std::ranges::any_of(path, [](auto& at) { return at.size() != 2; })) {
      throw OptionError({"path"}, "expected at least two corners [x, y]");
    }
    const int64_t sides = std::ssize(path) - 1;
    std::vector<double> shifts;
    for (int64_t t = 0; t < options.steps(); ++t) {
      const double along = static_cast<double>(t * sides) / (options.steps() - 1);
      const auto side = std::min(static_cast<int64_t>(along), sides - 1);
      for (const int axis : {0, 1}) {
        shifts.push_back(std::lerp(path[side][axis], path[side + 1][axis], along - side));
      }
    }
    shifts_ = at::tensor(shifts, at::kFloat).view({-1, 2});
    if (options.size()) within("size", [&] { height_and_width(*options.size()); });
  }

  Sample operator()(Sample sample, Dice& /*dice*/) const override {
    const Tensor image = values_of(sample, 3).to(at::kFloat);
    if (sample.timed) throw Error("Saccade needs a still image, but gets frames");
    const auto [height, width] =
        height_and_width(options.size().value_or(Shape{image.size(1), image.size(2)}));
    const Tensor rows = interpolation(1, height, image.size(1));
    const Tensor columns = interpolation(0, width, image.size(2));
    return {nullptr, rows.matmul(image).matmul(columns.transpose(2, 3)), true};
  }

 private:
  // [T, 1, to, from]: linear interpolation along one axis, for each step's shift.
  Tensor interpolation(int64_t axis, int64_t to, int64_t from) const {
    const Tensor distance = at::arange(to, at::kFloat).unsqueeze(1) - at::arange(from, at::kFloat) -
                            (to - from) / 2.0 - shifts_.select(1, axis).view({-1, 1, 1, 1});
    return (1 - distance.abs()).relu_();
  }

  Tensor shifts_;
};

struct FrameDifferenceOptions : Options<FrameDifferenceOptions> {
  Option<double> threshold{this, "threshold", 0.1, "change of brightness that makes one event",
                           above(0)};
  Option<bool> binary{this, "binary", false, "1 for any events, instead of their count"};
};

// T frames of video give T - 1 frames of counts: floor(|change| / threshold), OFF and then ON.
class FrameDifference : public TransformWith<FrameDifferenceOptions> {
 public:
  using TransformWith::TransformWith;

  Sample operator()(Sample sample, Dice& /*dice*/) const override {
    const Tensor& video = values_of(sample, 4);
    if (video.size(0) < 2) throw Error("FrameDifference needs at least two frames");
    const Tensor change = video.to(at::kFloat).mean(1, true).diff(1, 0) / options.threshold();
    Tensor counts = at::cat({-change, change}, 1).relu_().floor_();
    if (options.binary()) counts.clamp_max_(1);
    return {nullptr, narrow_counts(counts), true};
  }
};

SNN_REGISTER(transform_types(), Frames, "Frames", "counts events into frames [T, polarity, y, x]",
             R"({"steps": 4})");
SNN_REGISTER(transform_types(), Saccade, "Saccade", "turns an image into video by moving it",
             R"({"steps": 4})");
SNN_REGISTER(transform_types(), FrameDifference, "FrameDifference",
             "turns video into frames of OFF and ON events");

}  // namespace

struct FrameReader::Pending : Framer {
  using Framer::Framer;
};

FrameReader::FrameReader(EventReader events, int64_t step_us, int64_t height, int64_t width)
    : reader_(std::move(events)) {
  if (std::min({step_us, height, width}) < 1) {
    throw Error("the duration, height and width of a frame must be at least 1");
  }
  if (reader_.sensor().width == 0) {
    throw Error("this ", reader_.format(), " file does not state the size of its sensor; give it ",
                "in EventHints");
  }
  framer_ =
      std::make_shared<Pending>(FramerOptions()
                                    .step_us(step_us)
                                    .sensor(Shape{reader_.sensor().height, reader_.sensor().width})
                                    .size(Shape{height, width}));
}

std::optional<Tensor> FrameReader::next() {
  while (true) {
    if (auto frame = framer_->next()) return frame;
    const std::span<const Event> events = reader_.next();
    if (events.empty()) return framer_->finish();
    framer_->push(events);
  }
}

}  // namespace snn
