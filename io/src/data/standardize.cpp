// The transform that is fitted to the training data.

#include <torch/types.h>

#include "data/transforms.h"

namespace snn {
namespace {

struct StandardizeOptions : Options<StandardizeOptions> {
  Option<std::string> per{this, "per", "channel",
                          "fit statistics for each channel or feature, or one pair for all",
                          one_of({"channel", "all"})};
  Optional<std::vector<double>> mean{
      this, "mean", unset, "of each channel; in a config, else that of the training data"};
  Optional<std::vector<double>> deviation{this, "std", unset, "its standard deviation, likewise",
                                          above(0)};
};

// The axis of channels comes first, or after time.
int64_t channel_axis(const Sample& sample) {
  if (sample.recording)
    throw Error("Standardize needs frames, but gets events; put Frames before it");
  if (sample.timed && sample.values.dim() < 2)
    throw ShapeError("a sequence needs an axis of channels, as [steps, 1]");
  return sample.timed ? 1 : 0;
}

// Calls `visit(channel, values)` for each run of a contiguous float32 sample that has one channel.
template <class Visit>
void for_each_run(const Tensor& values, int64_t axis, const Visit& visit) {
  const int64_t channels = values.size(axis), run = Shape(values.sizes().slice(axis + 1)).numel();
  float* at = values.data_ptr<float>();
  for (const float* end = at + values.numel(); at != end;) {
    for (int64_t c = 0; c < channels; ++c, at += run) visit(c, std::span(at, run));
  }
}

class Standardize : public TransformWith<StandardizeOptions> {
 public:
  explicit Standardize(Options given) : TransformWith(std::move(given)) {
    if (options.mean().value_or(std::vector<double>()).size() !=
        options.deviation().value_or(std::vector<double>()).size()) {
      throw OptionError({"std"}, "needs as many numbers as 'mean'");
    }
  }

  Sample operator()(Sample sample, Dice& /*dice*/) const override {
    if (!options.mean())
      throw Error(
          "Standardize has no 'mean' and 'std'; find them with fit_transforms or, in a config, "
          "list it under data.transforms");
    const auto &mean = *options.mean(), &deviation = *options.deviation();
    const int64_t axis = channel_axis(sample);
    if (mean.size() != 1 && std::ssize(mean) != sample.values.size(axis)) {
      throw ShapeError("Standardize was fitted to ", mean.size(), " channels, but gets ",
                       sample.values.size(axis));
    }
    sample.values = sample.values.to(at::kFloat, false, true, at::MemoryFormat::Contiguous);
    for_each_run(sample.values, axis, [&](size_t c, std::span<float> run) {
      const double shift = mean[c % mean.size()], scale = 1 / deviation[c % mean.size()];
      for (float& x : run) x = static_cast<float>((x - shift) * scale);
    });
    return sample;
  }
};

SNN_REGISTER(transform_types(), Standardize, "Standardize",
             "(x - mean) / std for each channel, as the training data has them");

// Sums about the first value, so that a channel far from zero loses no digits.
struct ChannelSums {
  double count = 0, origin = 0, sum = 0, squares = 0;

  void add(std::span<const float> run) {
    if (count == 0 && !run.empty()) origin = run[0];
    for (const float x : run) {
      sum += x - origin;
      squares += (x - origin) * (x - origin);
    }
    count += static_cast<double>(run.size());
  }
  double mean() const { return origin + sum / count; }
  // A constant channel is only shifted.
  double deviation() const {
    const double variance = squares / count - (sum / count) * (sum / count);
    return variance > 0 ? std::sqrt(variance) : 1;
  }
};

std::vector<ChannelSums> channel_sums(const Pipeline& before, const Dataset& training,
                                      bool per_channel) {
  std::vector<ChannelSums> sums;
  for (int64_t i = 0; i < training.size(); ++i) {
    const Sample sample = PipelineRun{before, training, i}.apply(training.get(i), 0, before.size());
    const int64_t axis = channel_axis(sample),
                  channels = per_channel ? sample.values.size(axis) : 1;
    if (i > 0 && std::ssize(sums) != channels) {
      throw ShapeError(training.origin(i), " has ", channels, " channels, but ", training.origin(0),
                       " has ", sums.size());
    }
    sums.resize(channels);
    for_each_run(sample.values.to(at::kFloat).contiguous(), axis,
                 [&](int64_t c, std::span<float> run) { sums[c % channels].add(run); });
  }
  if (sums.empty()) throw Error("there are no training samples to fit Standardize to");
  return sums;
}

}  // namespace

bool needs_fitting(const Description& transform) {
  return transform.is_object() && transform.value("type", Description()) == "Standardize" &&
         transform.value("mean", Description()).is_null();
}

std::vector<Description> fit_transforms(std::vector<Description> transforms,
                                        const Dataset& training) {
  make_pipeline(transforms);  // to check them all first
  for (auto step = transforms.begin(); step != transforms.end(); ++step) {
    if (!needs_fitting(*step)) continue;
    const auto sums = channel_sums(make_pipeline({transforms.begin(), step}), training,
                                   StandardizeOptions::from(*step).per() == "channel");
    for (const char* key : {"mean", "std"}) (*step)[key] = Description::array();
    for (const ChannelSums& channel : sums) {
      (*step)["mean"].push_back(channel.mean());
      (*step)["std"].push_back(channel.deviation());
    }
  }
  return transforms;
}

}  // namespace snn
