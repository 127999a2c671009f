// A convolution visits the pixels of an image that hold events. Under each tap of the kernel, such
// a pixel is a dense gather into one output position.
#include "cpu/convolution.h"

#include <hwy/aligned_allocator.h>

#include <atomic>
#include <bit>
#include <numeric>

#include "cpu/event_lists.h"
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
[[gnu::flatten, gnu::noinline]] int64_t convolve_events(const Convolution& shape, Region region,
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

template <int kVectors, bool kWhole>
[[gnu::flatten, gnu::noinline]] void correlate_events(const Convolution& shape, Region region,
                                                      Events::Row image,
                                                      const float* output_gradient,
                                                      float* gradient) {
  const int64_t width = kWhole ? kVectors * kLanes : region.width;
  for_each_patch<kTapsTogether<kVectors, kWhole>>(
      shape, region, image, [=]<int kTaps>(const Patch p) HWY_ATTR {
        Tile<kVectors> g[kTaps];
        HWY_UNROLL(5)
        for (int t = 0; t < kTaps; ++t) g[t].load(output_gradient + p.out + t * p.out_step, width);
        int64_t e = 0;
        do {
          float* row = gradient + (p.weight + p.index[e] * p.stride);
          const Vector value = hn::Set(Floats(), p.value[e]);
          HWY_UNROLL(5)
          for (int t = 0; t < kTaps; ++t) g[t].add_to(row + t * p.weight_step, value);
        } while (++e < p.count);
      });
}

// The same sums as `convolve_events`, from every entry of an image.
template <int kVectors>
[[gnu::flatten, gnu::noinline]] int64_t convolve_dense(const Convolution& shape, Region region,
                                                       const float* image, const float* weights,
                                                       const float* bias, float* out) {
  const int64_t filters = shape.filters, depth = shape.depth(), channels = shape.channels;
  const int64_t stride = shape.y.kernel * shape.x.kernel * filters;
  image += region.column / (filters / shape.groups) * depth;
  thread_local std::vector<std::pair<int64_t, int64_t>> storage;
  auto& terms = storage;  // where each product finds its input and its weights
  int64_t entries = 0;
  for (int64_t oy = region.top; oy < region.bottom; ++oy) {
    // Positions whose taps all lie inside the line have the same terms, shifted.
    int64_t shift = 0;
    bool was_inside = false;
    for (int64_t ox = 0; ox < shape.x.out; ++ox) {
      const bool inside = shape.x.source(ox, 0) >= 0 && shape.x.source(ox, shape.x.kernel - 1) >= 0;
      shift = inside && was_inside ? shift + shape.x.stride * channels : 0;
      was_inside = inside;
      if (shift == 0) terms.clear();
      for (int64_t ky = 0; shift == 0 && ky < shape.y.kernel; ++ky) {
        for (int64_t kx = 0, y = shape.y.source(oy, ky); y >= 0 && kx < shape.x.kernel; ++kx) {
          for (int64_t c = 0, x = shape.x.source(ox, kx); x >= 0 && c < depth; ++c) {
            terms.emplace_back((y * shape.x.in + x) * channels + c,
                               c * stride + (ky * shape.x.kernel + kx) * filters + region.column);
          }
        }
      }
      Tile<kVectors> sums(bias ? bias + region.column : nullptr, region.width);
      for (const auto& [input, weight] : terms) {
        sums.add(weights + weight, hn::Set(Floats(), image[input + shift]));
      }
      sums.store(out + (oy * shape.x.out + ox) * filters + region.column);
      entries += std::ssize(terms);
    }
  }
  return entries * region.width;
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

int64_t convolve_region(const Convolution& shape, Region region, const Images& images, int64_t row,
                        const float* weights, const float* bias, float* out) {
  const int64_t filters = shape.filters, line = shape.x.out * filters;
  int64_t operations = 0;
  for_each_region(shape, region, [&]<int kVectors, bool kWhole>(Region tile) HWY_ATTR {
    if (images.dense) {
      operations += convolve_dense<kVectors>(shape, tile, images.dense + row * shape.inputs(),
                                             weights, bias, out);
      return;
    }
    const Tile<kVectors> start(bias ? bias + tile.column : nullptr,
                               kWhole ? kVectors * kLanes : tile.width);
    for (int64_t at = tile.top * line; at < tile.bottom * line; at += filters)
      start.store(out + at + tile.column);
    operations += convolve_events<kVectors, kWhole>(shape, tile, images.events[row], weights, out);
  });
  return operations;
}

// `gradient` has the weights, and then the biases.
void correlate_image(const Convolution& shape, Events::Row image, const float* g, float* gradient) {
  const int64_t filters = shape.filters, line = shape.x.out * filters;
  for_each_region(shape, {0, shape.y.out, 0, filters},
                  [&]<int kVectors, bool kWhole>(Region tile) HWY_ATTR {
                    correlate_events<kVectors, kWhole>(shape, tile, image, g, gradient);
                    const int64_t width = kWhole ? kVectors * kLanes : tile.width;
                    for (int64_t y = 0; y < shape.y.out; ++y) {
                      Tile<kVectors> sums(nullptr, width);
                      for (int64_t at = y * line; at < (y + 1) * line; at += filters)
                        sums.add(g + at + tile.column);
                      sums.add_to(gradient + shape.weights() + tile.column, hn::Set(Floats(), 1));
                    }
                  });
}

}  // namespace snn::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace snn::cpu {
namespace {

int64_t cycles_of(const Convolution& shape, const Images& images) {
  const int64_t uses = shape.y.kernel * shape.x.kernel / (shape.y.stride * shape.x.stride) + 1;
  return (images.total * uses + images.rows * shape.y.out * shape.x.out) *
         (shape.filters / shape.groups + 16) / 8;
}

}  // namespace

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

int64_t convolve_row(const Convolution& shape, const Images& images, int64_t row,
                     const float* weights, const float* bias, float* out) {
  return SNN_DISPATCH(convolve_region)(shape, {0, shape.y.out, 0, shape.filters}, images, row,
                                       weights, bias, out);
}

int64_t convolve(const Convolution& shape, const Images& images, const float* weights,
                 const float* bias, float* out) {
  const auto kernel = SNN_DISPATCH(convolve_region);
  const int64_t lines = shape.y.out, cycles = cycles_of(shape, images);
  // With one image, threads divide the filters: each then keeps its own weights in its cache.
  constexpr int64_t kShare = 64;
  const bool by_filters = images.rows == 1 && shape.filters % (kShare * thread_count()) == 0;
  const int64_t count = by_filters ? shape.filters / kShare : images.rows * lines;
  std::atomic<int64_t> operations = 0;
  parallel_for(count, cycles / count, [&](int64_t begin, int64_t end) {
    int64_t own = 0;
    if (by_filters)
      own = kernel(shape, {0, lines, begin * kShare, (end - begin) * kShare}, images, 0, weights,
                   bias, out);
    for (int64_t r = begin / lines; !by_filters && r * lines < end; ++r) {
      const Region region{std::max<int64_t>(begin - r * lines, 0), std::min(end - r * lines, lines),
                          0, shape.filters};
      own += kernel(shape, region, images, r, weights, bias, out + r * shape.outputs());
    }
    operations += own;
  });
  return operations;
}

// The images fall into a fixed number of parts, so that no thread count changes the order of sums.
void convolve_gradient(const Convolution& shape, const Images& images,
                       const RowReader& output_gradient, float* weights, float* biases) {
  const auto kernel = SNN_DISPATCH(correlate_image);
  const int64_t size = (shape.weights() + shape.filters + 15) / 16 * 16,
                cycles = 2 * cycles_of(shape, images);
  const int64_t worth =
      std::clamp<int64_t>(cycles / size / 16, 1, std::min<int64_t>(images.rows, 16));
  const auto parts = static_cast<int64_t>(std::bit_floor(static_cast<uint64_t>(worth)));
  const auto partial = hwy::AllocateAligned<float>(parts * size);
  parallel_for(parts, cycles / parts, [&](int64_t begin, int64_t end) {
    std::fill_n(&partial[begin * size], (end - begin) * size, 0.0F);
    for (int64_t part = begin; part < end; ++part) {
      for (int64_t r = images.rows * part / parts; r < images.rows * (part + 1) / parts; ++r) {
        kernel(shape, images.events[r], output_gradient(r), &partial[part * size]);
      }
    }
  });
  for (int64_t part = 0; part < parts; ++part) {
    add_rows(weights, &partial[part * size], shape.weights(), weights);
    if (biases) add_rows(biases, &partial[part * size + shape.weights()], shape.filters, biases);
  }
}

}  // namespace snn::cpu
#endif
