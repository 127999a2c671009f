// The gradient of a convolution's weights. Events are sorted by the weights that they meet: by
// their channel, and by their phase within the stride. The sums of those weights then stay in
// registers, while each event adds its window of the output's gradient.
#include <bit>

#include "cpu/convolution.h"
#include "cpu/event_lists.h"
#include "cpu/product.h"
#include "cpu/scratch.h"
#include "snn/core/simd.h"

#ifndef SNN_CORRELATION_SHARED
#define SNN_CORRELATION_SHARED
namespace snn::cpu {
namespace {

// The output's gradient is padded so that no window leaves it. The sums have the shape of the
// weights, but their taps in the order in which the windows have them.
struct Windows {
  explicit Windows(const Convolution& shape);

  // Taps whose gradients are adjacent, from `gradient` past an event's place and at `sums`.
  struct Run {
    int64_t gradient, sums, width;
  };
  struct Pixel {
    int32_t place, phase;
  };

  int64_t top, left, line, size;       // of the padded gradient
  std::vector<std::vector<Run>> runs;  // by phase
  std::vector<Pixel> pixels;
  std::vector<int64_t> taps;  // that of the weights, for each of the sums
};

Windows::Windows(const Convolution& shape) : runs(shape.y.stride * shape.x.stride) {
  const Sweep &y = shape.y, &x = shape.x;
  const auto margin = [](const Sweep& s) { return (s.kernel - 1) * s.dilation / s.stride; };
  const auto reach = [](const Sweep& s) {
    return std::max(s.out, (s.in - 1 + s.padding) / s.stride + 1);
  };
  top = margin(y);
  left = margin(x);
  line = (left + reach(x)) * shape.filters;
  size = (top + reach(y)) * line;
  for (int64_t phase = 0; phase < std::ssize(runs); ++phase) {
    for (int64_t tap = y.kernel * x.kernel - 1; tap >= 0; --tap) {
      const int64_t down = phase / x.stride - tap / x.kernel * y.dilation,
                    across = phase % x.stride - tap % x.kernel * x.dilation;
      if (down % y.stride != 0 || across % x.stride != 0) continue;
      const Run run{(top + down / y.stride) * line + (left + across / x.stride) * shape.filters,
                    std::ssize(taps) * shape.filters, shape.filters / shape.groups};
      taps.push_back(tap);
      auto& known = runs[phase];
      if (!known.empty() && known.back().gradient + known.back().width == run.gradient) {
        known.back().width += run.width;
      } else {
        known.push_back(run);
      }
    }
  }
  for (int64_t v = y.padding; v < y.padding + y.in; ++v) {
    for (int64_t u = x.padding; u < x.padding + x.in; ++u) {
      pixels.push_back({static_cast<int32_t>(v / y.stride * line + u / x.stride * shape.filters),
                        static_cast<int32_t>(v % y.stride * x.stride + u % x.stride)});
    }
  }
}

}  // namespace
}  // namespace snn::cpu
#endif

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "cpu/correlation.cpp"
#include <hwy/foreach_target.h>

#include "cpu/tile-inl.h"

HWY_BEFORE_NAMESPACE();
namespace snn::cpu::HWY_NAMESPACE {

// One tile of the sums of each channel, from the lists of one phase.
template <int kVectors>
[[gnu::flatten, gnu::noinline]] void add_windows(const Convolution& shape, Events lists,
                                                 const float* gradient, float* sums,
                                                 int64_t width) {
  const int64_t depth = shape.depth(), stride = shape.weights() / depth;
  for (int64_t first = 0; first < shape.channels; first += depth) {
    const int64_t column = first / depth * (shape.filters / shape.groups);
    for (int64_t c = 0; c < depth; ++c) {
      const Events::Row events = lists[first + c];
      if (events.count == 0) continue;
      float* const own = sums + c * stride + column;
      auto tile = Tile<kVectors>(own, width).resized(kVectors * kLanes);
      tile.add(gradient + column, 1, events);
      tile.resized(width).store(own);
    }
  }
}

// A band of lines at a time, whose windows stay in L1, unless it would have too few events.
void correlate_events(const Convolution& shape, const Windows& windows, Events::Row image,
                      const float* gradient, float* sums) {
  constexpr int64_t kCached = 8 * 1024, kFewest = 12, kMostVectors = 12;
  const int64_t channels = shape.channels, kinds = channels * std::ssize(windows.runs);
  const int64_t lines =
      std::clamp<int64_t>(std::max(kCached / windows.line * shape.y.stride,
                                   kFewest * kinds * shape.y.in / (image.count + 1)),
                          1, shape.y.in);
  const int64_t bands = (shape.y.in + lines - 1) / lines;
  const int64_t room = (lines / shape.y.stride + 1) * (shape.x.in / shape.x.stride + 1) | 1;
  const Scratch<int32_t> counts(kinds), places(kinds * room);
  const Scratch<float> values(image.value ? kinds * room : 0);
  const PlaceOf place_of(channels);
  const Windows::Pixel* const pixels = windows.pixels.data();
  for (int64_t band = 1, e = 0; e < image.count; ++band) {
    std::fill_n(counts.data(), kinds, 0);
    const int64_t end = shape.y.in * band / bands * shape.x.in * channels;
    for (; e < image.count && image.index[e] < end; ++e) {
      const int64_t pixel = place_of(image.index[e]);
      const int64_t kind = image.index[e] + (pixels[pixel].phase - pixel) * channels;
      const int64_t at = kind * room + counts[kind]++;
      places[at] = pixels[pixel].place;
      if (image.value) values[at] = image.value[e];
    }
    for (int64_t first = 0; const auto& runs : windows.runs) {
      const Events lists{&counts[first], &places[first * room],
                         image.value ? &values[first * room] : nullptr, room};
      first += channels;
      for (const Windows::Run& run : runs) {
        const int64_t vectors = (run.width + kLanes - 1) / kLanes,
                      tiles = (vectors + kMostVectors - 1) / kMostVectors;
        for (int64_t n = 0, step = (vectors + tiles - 1) / tiles * kLanes; n < run.width;
             n += step) {
          const int64_t width = std::min(step, run.width - n);
          with_count<kMostVectors>((width + kLanes - 1) / kLanes, [&]<int kVectors>() HWY_ATTR {
            add_windows<kVectors>(shape, lists, gradient + run.gradient + n, sums + run.sums + n,
                                  width);
          });
        }
      }
    }
  }
}

void add_bias_sums(const Convolution& shape, const float* gradient, float* sums) {
  const int64_t filters = shape.filters, line = shape.x.out * filters;
  for_each_tile(0, filters, [&]<int kVectors>(int64_t column, int64_t width) HWY_ATTR {
    for (int64_t y = 0; y < shape.y.out; ++y) {
      Tile<kVectors> tile(nullptr, width);
      for (int64_t at = y * line; at < (y + 1) * line; at += filters)
        tile.add(gradient + at + column);
      tile.add_to(sums + column, hn::Set(Floats(), 1));
    }
  });
}

}  // namespace snn::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace snn::cpu {
namespace {

// Adds the products of dense images. Small ones wait for each other, since each product passes
// through all the sums.
class DenseCorrelation {
 public:
  DenseCorrelation(const Convolution& shape, bool used)
      : shape_(shape),
        width_(shape.filters / shape.groups),
        most_(used ? std::max<int64_t>(kDepth / shape.places(), 1) : 0),
        padded_(most_ * shape.padded_size),
        gradients_(shape.groups * Strips::size(most_ * shape.places(), width_)),
        windows_(most_ * shape.places()) {
    for (int64_t k = 0; k < most_ * shape.places(); ++k)
      windows_[k] = k / shape.places() * shape.padded_size + shape.windows[k % shape.places()];
  }

  // `left` images follow this one into the same sums.
  void add(Events::Row events, const float* gradient, int64_t left, float* sums) {
    if (waiting_ == 0) together_ = std::min(most_, left + 1);
    const Scratch<float> image(shape_.inputs());
    fill_row(events, shape_.inputs(), image.data());
    pad_image(shape_, image.data(), &padded_[waiting_ * shape_.padded_size]);
    for (int64_t g = 0; g < shape_.groups; ++g)
      strips(g).fill({gradient + g * width_, shape_.filters}, waiting_ * shape_.places(),
                     shape_.places());
    if (++waiting_ < together_) return;
    waiting_ = 0;
    for (int64_t g = 0; g < shape_.groups; ++g) {
      parallel_for(std::ssize(shape_.terms), strips(g).depth * (width_ + 8) / 24 + 1,
                   [&](int64_t begin, int64_t end) {
                     multiply({&padded_[g * shape_.depth()],
                               &shape_.terms[begin],
                               windows_.data(),
                               end - begin,
                               strips(g),
                               sums + g * width_,
                               &shape_.weight_rows[begin],
                               {Start::resumed}});
                   });
    }
  }

 private:
  static constexpr int64_t kDepth = 128;

  Strips strips(int64_t group) const {
    const int64_t depth = together_ * shape_.places();
    return {&gradients_[group * Strips::size(depth, width_)], depth, width_};
  }

  const Convolution& shape_;
  int64_t width_, most_, together_ = 0, waiting_ = 0;
  Scratch<float> padded_, gradients_;
  Scratch<int64_t> windows_;
};

}  // namespace

// The images fall into a fixed number of parts, so that no thread count changes the order of sums.
void convolve_gradient(const Convolution& shape, const Images& images, bool by_events,
                       const RowReader& output_gradient, float* weights, float* biases) {
  const auto correlate = SNN_DISPATCH(correlate_events);
  const auto add_biases = SNN_DISPATCH(add_bias_sums);
  const int64_t size = (shape.weights() + shape.filters + 15) / 16 * 16,
                cycles = 2 * cycles_of(shape, images);
  const int64_t worth =
      std::clamp<int64_t>(cycles / size / 16, 1, std::min<int64_t>(images.rows, 16));
  const auto parts = static_cast<int64_t>(std::bit_floor(static_cast<uint64_t>(worth)));
  const Windows windows(shape);
  const int64_t line = shape.x.out * shape.filters, taps = std::ssize(windows.taps);
  const Scratch<float> partial(parts * size);
  parallel_for(parts, cycles / parts, [&](int64_t begin, int64_t end) {
    const Scratch<float> padded(by_events ? windows.size : 0);
    if (by_events) std::fill_n(padded.data(), windows.size, 0.0F);
    DenseCorrelation dense(shape, !by_events);
    for (int64_t part = begin; part < end; ++part) {
      float* const sums = &partial[part * size];
      std::fill_n(sums, size, 0.0F);
      for (int64_t r = images.rows * part / parts, last = images.rows * (part + 1) / parts;
           r < last; ++r) {
        const Events::Row image = images.events[r];
        if (by_events && image.count == 0 && !biases) continue;
        const HeldRow gradient(output_gradient, r);
        if (biases) add_biases(shape, gradient, sums + shape.weights());
        if (!by_events) dense.add(image, gradient, last - r - 1, sums);
        if (!by_events || image.count == 0) continue;
        for (int64_t y = 0; y < shape.y.out; ++y) {
          std::copy_n(gradient + y * line, line,
                      &padded[(windows.top + y) * windows.line + windows.left * shape.filters]);
        }
        correlate(shape, windows, image, padded.data(), sums);
      }
    }
  });
  parallel_for(
      shape.depth(), parts * taps * (shape.filters / 8 + 20), [&](int64_t begin, int64_t end) {
        for (int64_t row = begin * taps; row < end * taps; ++row) {
          float* const to =
              weights +
              (by_events ? row / taps * taps + windows.taps[row % taps] : row) * shape.filters;
          for (int64_t part = 0; part < parts; ++part)
            add_rows(to, &partial[part * size + row * shape.filters], shape.filters, to);
        }
      });
  for (int64_t part = 0; biases && part < parts; ++part)
    add_rows(biases, &partial[part * size + shape.weights()], shape.filters, biases);
}

}  // namespace snn::cpu
#endif
