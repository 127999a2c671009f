// A convolution from events, in two ways that add up the same terms in the same order. With few
// filters or events, each pixel that holds events pushes them into the outputs that it reaches.
// Otherwise each output pulls in the events under its window, and its sums never leave the
// registers.
#include "cpu/convolution.h"

#include <atomic>
#include <numeric>

#include "cpu/event_lists.h"
#include "cpu/lanes.h"
#include "cpu/scratch.h"
#include "cpu/sharing.h"
#include "snn/core/simd.h"

#ifndef SNN_CONVOLUTION_SHARED
#define SNN_CONVOLUTION_SHARED
namespace snn::cpu {
namespace {

// Filters `[column, column + width)` of the output lines `[top, bottom)` of an image.
struct Region {
  int64_t top, bottom, column, width;
};

// Some taps of one line of the kernel, over the events of one pixel. Under tap t, event e meets the
// weights at `weight + t * weight_step + index[e] * stride`, and the output at `out + t *
// out_step`.
struct Patch {
  const int32_t* index;
  const float* value;
  int64_t count, weight, weight_step, stride, out, out_step;
};

const float* ones(size_t count) {
  thread_local std::vector<float> values;
  if (values.size() < count) values.resize(count, 1);
  return values.data();
}

}  // namespace
}  // namespace snn::cpu
#endif

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "cpu/convolution.cpp"
#include <hwy/foreach_target.h>

#include "cpu/tile-inl.h"

HWY_BEFORE_NAMESPACE();
namespace snn::cpu::HWY_NAMESPACE {

// Calls `work<taps>(patch)` for all that an image gives to a region, with up to `kMostTaps` taps at
// a time. Returns the synaptic operations.
template <int kMostTaps, class Work>
HWY_INLINE int64_t for_each_patch(const Convolution& shape, const Region region,
                                  const Events::Row image, const Work work) {
  const int64_t filters = shape.filters, depth = shape.depth(), channels = shape.channels;
  const int64_t line = shape.x.in * channels,
                own = region.column / (filters / shape.groups) * depth;
  const int64_t weight_line = shape.y.tap_step * shape.x.kernel * filters,
                out_line = shape.y.out_step * shape.x.out * filters;
  const PlaceOf place_of(channels);
  const float* const unit = ones(depth);
  const Sweep::Taps* const across = shape.x.taps.data();
  Patch patch{.weight_step = shape.x.tap_step * filters,
              .stride = shape.y.kernel * shape.x.kernel * filters,
              .out_step = shape.x.out_step * filters};
  int64_t entries = 0;
  const int32_t *at = image.index, *const end = at + image.count;
  for (int64_t y = 0, start = 0; at < end; ++y, start += line) {
    const Sweep::Taps down = shape.y.taps_within(y, region.top, region.bottom);
    if (down.count == 0) at = std::lower_bound(at, end, start + line);
    const int64_t first_weight = down.first * shape.x.kernel * filters + region.column,
                  first_out = down.out * shape.x.out * filters + region.column;

    while (at < end && *at < start + line) {
      const int64_t x = place_of(*at - start);
      const int64_t base = start + x * channels + own;
      patch.index = at++;
      if (*patch.index < base || *patch.index >= base + depth) continue;  // of another group
      while (at < end && *at < base + depth) ++at;
      patch.count = at - patch.index;
      patch.value = image.value ? image.value + (patch.index - image.index) : unit;
      const Sweep::Taps taps = across[x];
      entries += patch.count * down.count * taps.count;
      for (int32_t done = 0; done < taps.count; done += kMostTaps) {
        patch.weight =
            first_weight + taps.first * filters + done * patch.weight_step - base * patch.stride;
        patch.out = first_out + taps.out * filters + done * patch.out_step;
        const auto lines = [&]<int kTaps>() HWY_ATTR {
          if (kTaps > kMostTaps || kTaps != std::min(kMostTaps, taps.count - done)) return;
          for (int32_t k = 0; k < down.count;
               ++k, patch.weight += weight_line, patch.out += out_line) {
            work.template operator()<kTaps>(patch);
          }
        };
        [&]<int... k>(std::integer_sequence<int, k...>) HWY_ATTR {
          (lines.template operator()<k + 1>(), ...);
        }
        (std::make_integer_sequence<int, kMostTaps>());
      }
    }
  }
  return entries * region.width;
}

// Whole vectors take as many taps at a time as the registers hold.
template <int kVectors, bool kWhole>
constexpr int kTapsTogether = kWhole&& kWide ? std::clamp(12 / kVectors, 1, 5) : 1;

template <int kVectors, bool kWhole>
[[gnu::flatten, gnu::noinline]] int64_t push_events(const Convolution& shape, Region region,
                                                    Events::Row image, const float* weights,
                                                    float* out) {
  const int64_t width = kWhole ? kVectors * kLanes : region.width;
  return for_each_patch<kTapsTogether<kVectors, kWhole>>(
      shape, region, image, [=]<int kTaps>(const Patch p) HWY_ATTR {
        Tile<kVectors> sums[kTaps];
        HWY_UNROLL(5)
        for (int t = 0; t < kTaps; ++t) sums[t].load(out + p.out + t * p.out_step, width);
        int64_t e = 0;
        do {
          const float* row = weights + (p.weight + p.index[e] * p.stride);
          const Vector value = hn::Set(Floats(), p.value[e]);
          HWY_UNROLL(5)
          for (int t = 0; t < kTaps; ++t) sums[t].add(row + t * p.weight_step, value);
        } while (++e < p.count);
        HWY_UNROLL(5)
        for (int t = 0; t < kTaps; ++t) sums[t].store(out + p.out + t * p.out_step);
      });
}

// The events under one line of a window are one run of the image's list. `starts` says where each
// pixel's begin, and `placed` has, for each, where its weights would be under a window at x = 0.
template <int kVectors>
[[gnu::flatten, gnu::noinline]] int64_t pull_events(const Convolution& shape, Region region,
                                                    const int32_t* starts, Events::Row placed,
                                                    const float* weights, const float* bias,
                                                    float* out) {
  const int64_t filters = shape.filters, columns = shape.x.in, taps = shape.x.kernel;
  const auto start = Tile<kVectors>(bias ? bias + region.column : nullptr, region.width);
  int64_t entries = 0;
  for (int64_t oy = region.top; oy < region.bottom; ++oy) {
    for (int64_t ox = 0; ox < shape.x.out; ++ox) {
      const int64_t x = ox * shape.x.stride - shape.x.padding;
      const int64_t left = std::clamp<int64_t>(x, 0, columns),
                    right = std::clamp<int64_t>(x + taps, 0, columns);
      Tile<kVectors> sums = start;
      for (int64_t ky = 0; ky < shape.y.kernel; ++ky) {
        const int64_t y = shape.y.source(oy, ky);
        if (y < 0) continue;
        const int32_t first = starts[y * columns + left],
                      count = starts[y * columns + right] - first;
        sums.add(weights + ((ky * taps - x) * filters + region.column), 1,
                 {placed.index + first, placed.value ? placed.value + first : nullptr, count});
        entries += count;
      }
      sums.store(out + (oy * shape.x.out + ox) * filters + region.column);
    }
  }
  return entries * region.width;
}

int64_t pull_region(const Convolution& shape, Region region, Events::Row image,
                    const float* weights, const float* bias, float* out) {
  const int64_t pixels = shape.y.in * shape.x.in;
  // Only the events under the region's lines.
  const auto first_from = [&](int64_t y) {
    const int64_t entry = (y - shape.y.padding) * shape.x.in * shape.channels;
    return static_cast<int32_t>(std::lower_bound(image.index, image.index + image.count, entry) -
                                image.index);
  };
  const int32_t first = first_from(region.top * shape.y.stride),
                last = first_from((region.bottom - 1) * shape.y.stride +
                                  (shape.y.kernel - 1) * shape.y.dilation + 1);
  const Scratch<int32_t> room(pixels + 1 + 2 * int64_t{image.count});
  int32_t *const starts = room.data(), *const placed = starts + pixels + 1,
                 *const places = placed + image.count;
  // An event's weights are at channel * stride + x * filters. The compiler vectorises this loop.
  const PlaceOf place_of(shape.channels), line_of(shape.x.in);
  const auto [channels, columns, filters, stride] =
      std::array{shape.channels, shape.x.in, shape.filters, shape.weights() / shape.channels};
  for (int32_t e = first; e < last; ++e) {
    const int32_t entry = image.index[e], place = places[e] = place_of(entry);
    placed[e] = static_cast<int32_t>((entry - place * channels) * stride +
                                     (place - line_of(place) * columns) * filters);
  }
  std::fill_n(starts, pixels + 1, first);
  for (int32_t e = first; e < last; ++e) starts[places[e] + 1] = e + 1;
  for (int32_t p = 0, seen = first; p < pixels; ++p)
    starts[p + 1] = seen = std::max(seen, starts[p + 1]);
  int64_t operations = 0;
  for_each_tile<kWideTile>(region.column, region.column + region.width,
                           [&]<int kVectors>(int64_t column, int64_t width) HWY_ATTR {
                             operations += pull_events<kVectors>(
                                 shape, {region.top, region.bottom, column, width}, starts,
                                 {placed, image.value, image.count}, weights, bias, out);
                           });
  return operations;
}

// Calls `work<vectors, whole>(tile)` for tiles of one group each that cover a region.
template <class Work>
HWY_INLINE void for_each_region(const Convolution& shape, Region region, const Work& work) {
  const int64_t filters = shape.filters / shape.groups, end = region.column + region.width;
  for (int64_t first = region.column, last = 0; first < end; first = last) {
    last = std::min(end, (first / filters + 1) * filters);
    for_each_tile(first, last, [&]<int kVectors>(int64_t column, int64_t width) HWY_ATTR {
      const Region tile{region.top, region.bottom, column, width};
      if (kWide && width == kVectors * kLanes)
        return work.template operator()<kVectors, kWide>(tile);
      work.template operator()<kVectors, false>(tile);
    });
  }
}

int64_t convolve_region(const Convolution& shape, Region region, Events::Row image,
                        const float* weights, const float* bias, float* out) {
  const int64_t filters = shape.filters, line = shape.x.out * filters;
  const bool in_runs = shape.groups == 1 && shape.x.dilation == 1 &&
                       shape.x.spacing * shape.y.spacing == 1 &&
                       shape.weights() + shape.x.in * filters < INT32_MAX;
  // The end of each run is mispredicted, which costs as much as some twenty vectors.
  const bool long_runs =
      image.count * shape.x.kernel * (region.width / kLanes) >= 20 * shape.y.in * shape.x.in;
  if (in_runs && long_runs && region.width >= 2 * kLanes)
    return pull_region(shape, region, image, weights, bias, out);
  int64_t operations = 0;
  for_each_region(shape, region, [&]<int kVectors, bool kWhole>(Region tile) HWY_ATTR {
    const Tile<kVectors> start(bias ? bias + tile.column : nullptr,
                               kWhole ? kVectors * kLanes : tile.width);
    for (int64_t at = tile.top * line; at < tile.bottom * line; at += filters)
      start.store(out + at + tile.column);
    operations += push_events<kVectors, kWhole>(shape, tile, image, weights, out);
  });
  return operations;
}

}  // namespace snn::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace snn::cpu {

int64_t cycles_of(const Convolution& shape, const Images& images) {
  const int64_t uses = shape.y.kernel * shape.x.kernel / (shape.y.stride * shape.x.stride) + 1;
  return (images.total * uses + images.rows * shape.y.out * shape.x.out) *
         (shape.filters / shape.groups + 16) / 8;
}

// In cycles for each value that the pass works from, if that is an event and if all are multiplied.
bool events_pay(const Convolution& shape, Pass pass, double density) {
  const bool back = pass == Pass::input;
  const auto count = [](int64_t n) { return static_cast<double>(n); };
  const double vectors = count(vectors_for(back ? shape.depth() : shape.filters / shape.groups));
  const double taps = count(shape.y.kernel * shape.x.kernel);
  const double uses = back ? taps : taps * count(shape.places()) / count(shape.y.in * shape.x.in);
  const double event = pass == Pass::weights
                           ? 8 + 0.9 * uses * vectors
                           : (vectors < 2 ? 14 : 6) * count(shape.groups) +
                                 (vectors < 4 && !back ? 1.9 : 1.5) * uses * vectors;
  return density * event < 0.6 * uses * vectors;
}

Sweep::Sweep(int64_t in, int64_t out, int64_t kernel, int64_t stride, int64_t padding,
             int64_t dilation, int64_t spacing)
    : in(in),
      out(out),
      kernel(kernel),
      stride(stride),
      padding(padding),
      dilation(dilation),
      spacing(spacing),
      tap_step(stride / std::gcd(stride, dilation)),
      out_step(-tap_step * dilation / stride),
      taps(in) {
  for (int32_t at = 0; at < out; ++at) {
    for (int32_t k = 0; k < kernel; ++k) {
      if (const int64_t from = source(at, k); from >= 0) taps[from] = {k, at, taps[from].count + 1};
    }
  }
}

Convolution::Convolution(Sweep down, Sweep across, int64_t channels, int64_t filters,
                         int64_t groups)
    : y(std::move(down)),
      x(std::move(across)),
      channels(channels),
      filters(filters),
      groups(groups),
      padded_line((x.in + 2 * x.padding) * channels),
      padded_size((y.in + 2 * y.padding) * padded_line) {
  for (int64_t p = 0; p < places(); ++p) {
    windows.push_back(p / x.out * y.stride * padded_line + p % x.out * x.stride * channels);
    output_rows.push_back(p * filters);
  }
  for (int64_t tap = 0, taps = y.kernel * x.kernel; tap < taps; ++tap) {
    for (int64_t c = 0; c < depth(); ++c) {
      terms.push_back(tap / x.kernel * y.dilation * padded_line +
                      tap % x.kernel * x.dilation * channels + c);
      weight_rows.push_back((c * taps + tap) * filters);
    }
  }
}

int64_t convolve_image(const Convolution& shape, Events::Row image, const float* weights,
                       const float* bias, float* out) {
  return SNN_DISPATCH(convolve_region)(shape, {0, shape.y.out, 0, shape.filters}, image, weights,
                                       bias, out);
}

int64_t convolve(const Convolution& shape, const Images& images, const float* weights,
                 const float* bias, float* out) {
  const auto kernel = SNN_DISPATCH(convolve_region);
  const int64_t lines = shape.y.out, cycles = cycles_of(shape, images);
  // With one image and more weights than a cache holds, threads divide the filters. Otherwise they
  // divide the lines, as the neurons that follow do.
  constexpr int64_t kShare = 64, kCached = 128 * 1024;
  const bool by_filters = images.rows == 1 && shape.weights() > kCached &&
                          shape.filters % (kShare * thread_count()) == 0;
  std::atomic<int64_t> operations = 0;
  if (by_filters) {
    share_evenly(shape.filters / kShare, cycles * kShare / shape.filters,
                 [&](int64_t begin, int64_t end) {
                   operations += kernel(shape, {0, lines, begin * kShare, (end - begin) * kShare},
                                        images.events[0], weights, bias, out);
                 });
    return operations;
  }
  parallel_for(
      images.rows * lines, cycles / (images.rows * lines), [&](int64_t begin, int64_t end) {
        int64_t own = 0;
        for (int64_t r = begin / lines; r * lines < end; ++r) {
          const Region region{std::max<int64_t>(begin - r * lines, 0),
                              std::min(end - r * lines, lines), 0, shape.filters};
          own += kernel(shape, region, images.events[r], weights, bias, out + r * shape.outputs());
        }
        operations += own;
      });
  return operations;
}

}  // namespace snn::cpu
#endif
