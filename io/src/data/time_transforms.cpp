// Transforms that move, cut or merge the steps of a sequence. The targets of steps move with them.

#include <torch/types.h>

#include "data/transforms.h"

namespace snn {
namespace {

// `steps` steps from `first` on, with zeros for those outside the sample.
Sample window_of(const Sample& sample, int64_t first, int64_t steps) {
  const Tensor& from = sample.values;
  const int64_t begin = std::max<int64_t>(first, 0), end = std::min(first + steps, from.size(0));
  const bool inside = end - begin == steps;
  const Tensor to = inside ? from.narrow(0, first, steps)
                           : from.new_zeros(Shape(from.sizes().slice(1)).after({steps}));
  if (!inside && end > begin)
    to.narrow(0, begin - first, end - begin).copy_(from.narrow(0, begin, end - begin));
  return retimed(sample, to, [first](int64_t t) { return first + t; });
}

struct TimeShiftOptions : Options<TimeShiftOptions> {
  Option<int64_t> steps{this, "steps", required, "the largest shift, in either direction",
                        between(0, 1e9)};
};

// The sample keeps its length, and at least half of its steps. Zeros move in.
class TimeShift : public SequenceTransform<TimeShiftOptions> {
 public:
  using SequenceTransform::SequenceTransform;
  bool random() const override { return options.steps() > 0; }

  Sample operator()(Sample sample, Dice& dice) const override {
    const int64_t steps = steps_of(sample).size(0), most = std::min(options.steps(), steps / 2);
    return window_of(sample, dice.between(-most, most), steps);
  }
};

struct TimeCropOptions : Options<TimeCropOptions> {
  Option<int64_t> steps{this, "steps", required, "steps that are kept", between(1, 1e9)};
  Option<std::string> at{this, "at", "start", "which part of a longer sample",
                         one_of({"start", "middle", "random"})};
  Option<bool> pad{this, "pad", false,
                   "fill a shorter sample up with zeros, which then count as part of it"};
};

class TimeCrop : public SequenceTransform<TimeCropOptions> {
 public:
  using SequenceTransform::SequenceTransform;
  bool random() const override { return options.at() == "random"; }

  Sample operator()(Sample sample, Dice& dice) const override {
    const int64_t spare = steps_of(sample).size(0) - options.steps();
    if (spare <= 0) return options.pad() ? window_of(sample, 0, options.steps()) : sample;
    return window_of(sample,
                     random()                   ? dice.between(0, spare)
                     : options.at() == "middle" ? spare / 2
                                                : 0,
                     options.steps());
  }
};

struct TimeMaskOptions : Options<TimeMaskOptions> {
  Option<int64_t> steps{this, "steps", required, "the most steps that are set to zero, in one run",
                        between(0, 1e9)};
  Option<int64_t> channels{this, "channels", 0,
                           "likewise for neighbouring channels, such as mel bands",
                           between(0, 1e9)};
};

// The masks of SpecAugment (Park et al. 2019). Neither takes more than half of its axis.
class TimeMask : public SequenceTransform<TimeMaskOptions> {
 public:
  using SequenceTransform::SequenceTransform;
  bool random() const override { return options.steps() + options.channels() > 0; }

  Sample operator()(Sample sample, Dice& dice) const override {
    sample.values = steps_of(sample).clone();
    for (const auto& [axis, most] :
         {std::pair(0, options.steps()), std::pair(1, options.channels())}) {
      if (most == 0) continue;
      const int64_t size = sample.values.size(axis),
                    width = dice.between(0, std::min(most, size / 2));
      sample.values.narrow(axis, dice.between(0, size - width), width).zero_();
    }
    return sample;
  }
};

struct BinStepsOptions : Options<BinStepsOptions> {
  Option<int64_t> size{this, "size", required, "steps that become one", between(1, 1e9)};
  Option<std::string> by{this, "by", "sum", "how they are merged", one_of({"sum", "mean"})};
};

// The last bin may have fewer steps. A bin takes the targets of its last step.
class BinSteps : public SequenceTransform<BinStepsOptions> {
 public:
  using SequenceTransform::SequenceTransform;

  Sample operator()(Sample sample, Dice& /*dice*/) const override {
    const int64_t steps = steps_of(sample).size(0), size = std::min(options.size(), steps),
                  bins = (steps + size - 1) / size;
    const Tensor filled =
        window_of({nullptr, sample.values.to(at::kFloat), true}, 0, bins * size).values;
    const Tensor merged = filled.unflatten(0, {bins, size}).sum(1);
    if (options.by() == "mean") {
      merged.narrow(0, 0, bins - 1).div_(size);
      merged[-1].div_(steps - (bins - 1) * size);
    }
    sample.rate /= static_cast<double>(options.size());
    return retimed(sample, merged, [=](int64_t t) { return std::min((t + 1) * size, steps) - 1; });
  }
};

SNN_REGISTER(transform_types(), TimeShift, "TimeShift", "moves a sequence in time, at random",
             R"({"steps": 2})");
SNN_REGISTER(transform_types(), TimeCrop, "TimeCrop", "keeps some steps of a sequence",
             R"({"steps": 2})");
SNN_REGISTER(transform_types(), TimeMask, "TimeMask",
             "silences a random run of steps, and of channels", R"({"steps": 2})");
SNN_REGISTER(transform_types(), BinSteps, "BinSteps", "merges neighbouring steps",
             R"({"size": 2})");

}  // namespace
}  // namespace snn
