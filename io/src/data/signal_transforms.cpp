// From sampled signals to what a network takes: another rate, a spectrogram, or spikes.

#include <torch/types.h>

#include <numbers>
#include <numeric>

#include "data/transforms.h"

namespace snn {
namespace {

struct ResampleOptions : Options<ResampleOptions> {
  Option<int64_t> rate{this, "rate", required, "the new rate, Hz", between(1, 1e6)};
  Optional<int64_t> from_rate{this, "from_rate", unset,
                              "the rate of samples that do not state theirs, Hz", between(1, 1e6)};
};

// Band-limited interpolation, with torchaudio's default filter: a sinc that cuts off at 0.99 of the
// lower Nyquist frequency, under a Hann window that spans six of its zeros on each side.
class Resample : public SequenceTransform<ResampleOptions> {
 public:
  using SequenceTransform::SequenceTransform;

  Sample operator()(Sample sample, Dice& /*dice*/) const override {
    constexpr double kMaxValues = 1 << 30, kMaxRate = 1e7;
    const Tensor x = steps_of(sample).to(at::kFloat).contiguous();
    const double given =
        sample.rate > 0 ? sample.rate : static_cast<double>(options.from_rate().value_or(0));
    if (given < 1 || given > kMaxRate || given != std::floor(given)) {
      throw Error(
          "Resample needs samples with a whole rate in Hz, up to 10 MHz; give it 'from_rate' if "
          "they state none");
    }
    const int64_t common = std::gcd(std::llround(given), options.rate());
    const int64_t from = std::llround(given) / common, to = options.rate() / common;
    sample.rate = static_cast<double>(options.rate());
    if (from == to) return sample;
    if (static_cast<double>(x.numel()) * to / from > kMaxValues)
      throw Error("Resample would give more than 2^30 values; cut the sample into clips");
    const int64_t steps = x.size(0);
    return retimed(sample, interpolate(x, from, to),
                   [=](int64_t t) { return std::min((t * from + to / 2) / to, steps - 1); });
  }

 private:
  static Tensor interpolate(const Tensor& x, int64_t from, int64_t to) {
    constexpr double kZeros = 6, kRollOff = 0.99;
    const double cutoff = kRollOff * static_cast<double>(std::min(from, to)) /
                          static_cast<double>(from);  // zeros per old step
    const auto reach = static_cast<int64_t>(std::ceil(kZeros / cutoff));
    const int64_t steps = x.size(0), width = x[0].numel(),
                  new_steps = (steps * to + from - 1) / from;
    Tensor y = at::zeros(Shape(x.sizes().slice(1)).after({new_steps}), at::kFloat);
    const float* in = x.const_data_ptr<float>();
    float* out = y.data_ptr<float>();
    std::vector<float> taps(2 * reach + 1);
    // New steps that are `to` apart lie alike between the old ones, and so share their taps.
    for (int64_t phase = 0; phase < std::min(to, new_steps); ++phase) {
      const double offset = static_cast<double>(phase * from % to) / static_cast<double>(to);
      for (int64_t k = -reach; k <= reach; ++k) {
        const double angle =
            std::numbers::pi *
            std::clamp((static_cast<double>(k) - offset) * cutoff, -kZeros, kZeros);
        const double window = std::cos(angle / (2 * kZeros));
        taps[k + reach] = static_cast<float>(cutoff * window * window *
                                             (angle == 0 ? 1 : std::sin(angle) / angle));
      }
      for (int64_t t = phase; t < new_steps; t += to) {
        const int64_t centre = t * from / to, first = std::max(-reach, -centre),
                      last = std::min(reach, steps - 1 - centre);
        for (int64_t c = 0; c < width; ++c) {
          float sum = 0;
          for (int64_t k = first; k <= last; ++k)
            sum += taps[k + reach] * in[(centre + k) * width + c];
          out[t * width + c] = sum;
        }
      }
    }
    return y;
  }
};

struct MelSpectrogramOptions : Options<MelSpectrogramOptions> {
  Option<int64_t> rate{this, "rate", required, "the rate of the sound, Hz", between(1, 1e6)};
  Option<int64_t> n_mels{this, "n_mels", 40, "number of bands", between(1, 1024)};
  Option<int64_t> n_fft{this, "n_fft", 512, "samples in each FFT", between(2, 1 << 16)};
  Optional<int64_t> win_length{this, "win_length", unset,
                               "those under its Hann window; default: all", at_least(2)};
  Optional<int64_t> hop_length{this, "hop_length", unset,
                               "samples from one step to the next; default: 10 ms",
                               between(1, 1e6)};
  Option<double> f_min{this, "f_min", 0, "lowest frequency, Hz", at_least(0)};
  Optional<double> f_max{this, "f_max", unset, "highest frequency, Hz; default: half the rate",
                         above(0)};
  Option<bool> log{this, "log", true, "give ln(power + floor), not the power"};
  Option<double> floor{this, "floor", 1e-6, "added to the power before the logarithm", above(0)};
  Option<bool> relative{this, "relative", false,
                        "divide by the sample's largest power first, so that loudness drops out"};
  Option<bool> subtract_mean{this, "subtract_mean", false,
                             "subtract each band's mean over the sample, and so the microphone's"};
};

// As torchaudio's: centred windows over a reflected signal, and triangular bands of peak 1 that are
// evenly spaced in mel = 2595 log10(1 + f / 700 Hz). A sound [T, C] gives [1 + T / hop, C *
// n_mels].
class MelSpectrogram : public SequenceTransform<MelSpectrogramOptions> {
 public:
  explicit MelSpectrogram(Options given)
      : SequenceTransform(std::move(given)),
        hop_(options.hop_length().value_or(std::max<int64_t>(options.rate() / 100, 1))),
        window_(at::zeros(options.n_fft())) {
    const int64_t length = options.win_length().value_or(options.n_fft());
    if (length > options.n_fft()) throw OptionError({"win_length"}, "must be at most n_fft");
    window_.narrow(0, (options.n_fft() - length) / 2, length).copy_(at::hann_window(length));
    const auto rate = static_cast<double>(options.rate());
    const double top = options.f_max().value_or(rate / 2);
    if (top > rate / 2 || top <= options.f_min())
      throw OptionError({"f_max"}, "must be above f_min, and at most half the rate");
    const auto mel = [](double hz) { return std::log10(1 + hz / 700); };
    const Tensor edges =
        700 *
        (at::logspace(mel(options.f_min()), mel(top), options.n_mels() + 2, 10, at::kDouble) - 1);
    const Tensor hz = at::arange(options.n_fft() / 2 + 1, at::kDouble) *
                      (rate / static_cast<double>(options.n_fft()));
    const Tensor above = edges - hz.unsqueeze(1), widths = edges.diff();
    const Tensor rising = -above.slice(1, 0, -2) / widths.slice(0, 0, -1),
                 falling = above.slice(1, 2) / widths.slice(0, 1);
    bands_ = rising.minimum(falling).relu().to(at::kFloat);
    if (!bands_.any(0).all().item<bool>())
      warn_once(
          "MelSpectrogram: a band is narrower than a bin of the FFT, and always empty; lower "
          "n_mels, or raise n_fft");
  }

  Sample operator()(Sample sample, Dice& /*dice*/) const override {
    const auto rate = static_cast<double>(options.rate());
    const int64_t steps = steps_of(sample).size(0), half = options.n_fft() / 2;
    if (sample.rate > 0 && sample.rate != rate) {
      throw Error("MelSpectrogram is for ", rate, " Hz, but gets a sound at ", sample.rate,
                  " Hz; put Resample before it");
    }
    const Tensor channels = sample.values.to(at::kFloat).reshape({steps, -1}).t();
    const Tensor padded = at::pad(channels, {half, half}, steps > half ? "reflect" : "constant");
    const Tensor spectra =
        at::view_as_real(at::fft_rfft(padded.unfold(1, options.n_fft(), hop_) * window_));
    Tensor power = (spectra.select(3, 0).square() + spectra.select(3, 1).square())
                       .matmul(bands_)
                       .transpose(0, 1)
                       .flatten(1);
    if (options.relative()) power = power / power.max().clamp_min(1e-30);
    if (options.log()) power = (power + options.floor()).log();
    if (options.subtract_mean()) power = power - power.mean(0);
    sample.rate = rate / static_cast<double>(hop_);
    return retimed(sample, power, [&](int64_t t) { return std::min(t * hop_, steps - 1); });
  }

 private:
  int64_t hop_;
  Tensor window_, bands_;  // [n_fft], and [bins, n_mels]
};

struct DeltaOptions : Options<DeltaOptions> {
  Option<double> threshold{this, "threshold", 0.1, "change of the signal that makes one spike",
                           above(0)};
  Option<bool> binary{this, "binary", true,
                      "at most one spike in a step, so that a jump takes several"};
};

// Delta modulation. A level starts at the first value, and follows the signal by one threshold with
// each spike. C channels give 2 C: those of falls, and then those of rises.
class Delta : public SequenceTransform<DeltaOptions> {
 public:
  using SequenceTransform::SequenceTransform;

  Sample operator()(Sample sample, Dice& /*dice*/) const override {
    const Tensor x = steps_of(sample).to(at::kFloat).contiguous();
    const int64_t steps = x.size(0), width = x[0].numel();
    Shape shape = x.sizes();
    shape.resize(std::max<size_t>(shape.size(), 2), 1);
    shape[1] *= 2;
    const Tensor spikes = at::zeros(shape, at::kFloat);
    const float* in = x.const_data_ptr<float>();
    float* out = spikes.data_ptr<float>();
    std::vector<double> levels(in, in + width);
    for (int64_t t = 0; t < steps; ++t) {
      for (int64_t c = 0; c < width; ++c) {
        double count = std::trunc((in[t * width + c] - levels[c]) / options.threshold());
        if (options.binary()) count = std::clamp(count, -1.0, 1.0);
        levels[c] += count * options.threshold();
        out[(2 * t + (count > 0 ? 1 : 0)) * width + c] = static_cast<float>(std::abs(count));
      }
    }
    return {nullptr, narrow_counts(spikes), true};
  }
};

SNN_REGISTER(transform_types(), Resample, "Resample", "brings a sound or signal to another rate",
             R"({"rate": 8000, "from_rate": 16000})");
SNN_REGISTER(transform_types(), MelSpectrogram, "MelSpectrogram",
             "turns a sound into the log power of mel bands", R"({"rate": 16000})");
SNN_REGISTER(transform_types(), Delta, "Delta",
             "turns a signal into spikes for its falls and rises");

}  // namespace
}  // namespace snn
