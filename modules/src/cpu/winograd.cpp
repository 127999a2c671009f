// The transpose of a 3 x 3 convolution by Winograd's minimal filtering F(4 x 4, 3 x 3) (Lavin and
// Gray 2016): Y = A^T [(G w G^T) * (B^T d B)] A, for each tile d of 6 x 6 values. That takes a
// quarter of the multiplications. Its rounding error, some 1e-6 of the largest value, is harmless
// in a gradient. It would move spikes, so the forward pass does without it.
#include <memory>
#include <numeric>

#include "cpu/convolution.h"
#include "cpu/product.h"
#include "cpu/scratch.h"
#include "snn/core/simd.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "cpu/winograd.cpp"
#include <hwy/foreach_target.h>

#include "snn/core/vector-inl.h"

HWY_BEFORE_NAMESPACE();
namespace snn::cpu::HWY_NAMESPACE {

HWY_INLINE Vector times_plus(float factor, Vector a, Vector b) {
  return hn::MulAdd(hn::Set(Floats(), factor), a, b);
}

// The three matrices, each applied to one line.
struct WeightMap {  // G
  static constexpr int kIn = 3, kOut = 6;
  HWY_INLINE void operator()(const Vector* w, Vector* u) const {
    const auto share = [](float of, Vector x)
                           HWY_ATTR { return hn::Mul(hn::Set(Floats(), 1 / of), x); };
    const Vector ends = hn::Add(w[0], w[2]), far = times_plus(4, w[2], w[0]);
    u[0] = share(4, w[0]);
    u[1] = share(-6, hn::Add(ends, w[1]));
    u[2] = share(-6, hn::Sub(ends, w[1]));
    u[3] = share(24, times_plus(2, w[1], far));
    u[4] = share(24, times_plus(-2, w[1], far));
    u[5] = w[2];
  }
};

struct InputMap {  // B^T
  static constexpr int kIn = 6, kOut = 6;
  HWY_INLINE void operator()(const Vector* d, Vector* v) const {
    const Vector even = times_plus(-4, d[2], d[4]), odd = times_plus(-4, d[1], d[3]);
    const Vector even_step = hn::Sub(d[4], d[2]), odd_step = hn::Sub(d[3], d[1]);
    v[0] = times_plus(4, d[0], times_plus(-5, d[2], d[4]));
    v[1] = hn::Add(even, odd);
    v[2] = hn::Sub(even, odd);
    v[3] = times_plus(2, odd_step, even_step);
    v[4] = times_plus(-2, odd_step, even_step);
    v[5] = times_plus(4, d[1], times_plus(-5, d[3], d[5]));
  }
};

struct OutputMap {  // A^T
  static constexpr int kIn = 6, kOut = 4;
  HWY_INLINE void operator()(const Vector* m, Vector* y) const {
    const Vector near = hn::Add(m[1], m[2]), near_step = hn::Sub(m[1], m[2]);
    const Vector far = hn::Add(m[3], m[4]), far_step = hn::Sub(m[3], m[4]);
    y[0] = hn::Add(hn::Add(m[0], near), far);
    y[1] = times_plus(2, far_step, near_step);
    y[2] = times_plus(4, far, near);
    y[3] = hn::Add(times_plus(8, far_step, near_step), m[5]);
  }
};

// Applies a map along both axes, from `load(line, column)` to `store(line, column, value)`.
template <class Map, class Load, class Store>
HWY_INLINE void map_tile(const Load& load, const Store& store) {
  Vector half[Map::kOut][Map::kIn], in[Map::kIn], out[Map::kOut];
  HWY_UNROLL(6)
  for (int x = 0; x < Map::kIn; ++x) {
    for (int y = 0; y < Map::kIn; ++y) in[y] = load(y, x);
    Map()(in, out);
    for (int y = 0; y < Map::kOut; ++y) half[y][x] = out[y];
  }
  HWY_UNROLL(6)
  for (int y = 0; y < Map::kOut; ++y) {
    Map()(half[y], out);
    for (int x = 0; x < Map::kOut; ++x) store(y, x, out[x]);
  }
}

// `out` is `[channels, 36, filters]`. The kernel is flipped.
[[gnu::flatten]] void map_weights(const Convolution& shape, const float* weights, float* out) {
  const int64_t filters = shape.filters;
  for (int64_t c = 0; c < shape.channels; ++c) {
    for (int64_t f = 0; f < filters; f += kLanes) {
      map_tile<WeightMap>(
          [&](int y, int x) HWY_ATTR {
            return load_some(weights + (9 * c + 8 - 3 * y - x) * filters + f, filters - f);
          },
          [&](int y, int x, Vector u)
              HWY_ATTR { store_some(u, out + (36 * c + 6 * y + x) * filters + f, filters - f); });
    }
  }
}

// For the tile of the input from (top, left) on. `out` is `[36, pitch]`, of whole vectors.
[[gnu::flatten]] void map_gradient(const Convolution& shape, const float* gradient, int64_t top,
                                   int64_t left, float* out, int64_t pitch) {
  const int64_t filters = shape.filters, height = shape.y.out, width = shape.x.out;
  top += shape.y.padding - 2;
  left += shape.x.padding - 2;
  for (int64_t f = 0; f < filters; f += kLanes) {
    map_tile<InputMap>(
        [&](int y, int x) HWY_ATTR {
          if (top + y < 0 || top + y >= height || left + x < 0 || left + x >= width)
            return hn::Zero(Floats());
          return load_some(gradient + ((top + y) * width + left + x) * filters + f, filters - f);
        },
        [&](int y, int x, Vector v)
            HWY_ATTR { hn::Store(v, Floats(), out + (6 * y + x) * pitch + f); });
  }
}

[[gnu::flatten]] void map_sums(const Convolution& shape, const float* sums, int64_t pitch,
                               int64_t top, int64_t left, float* image) {
  const int64_t channels = shape.channels, height = shape.y.in, width = shape.x.in;
  for (int64_t c = 0; c < channels; c += kLanes) {
    map_tile<OutputMap>(
        [&](int y, int x) HWY_ATTR { return hn::Load(Floats(), sums + (6 * y + x) * pitch + c); },
        [&](int y, int x, Vector value) HWY_ATTR {
          if (top + y < height && left + x < width)
            store_some(value, image + ((top + y) * width + left + x) * channels + c, channels - c);
        });
  }
}

}  // namespace snn::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace snn::cpu {
namespace {

int64_t tiles_along(const Sweep& sweep) { return (sweep.in + 3) / 4; }

}  // namespace

// The maps of the tiles and of the weights must be small beside the products.
bool winograd_pays(const Convolution& shape, int64_t images) {
  const auto fits = [](const Sweep& s) {
    return s.kernel == 3 && s.stride == 1 && s.dilation == 1;
  };
  const int64_t tiles = tiles_along(shape.y) * tiles_along(shape.x);
  return fits(shape.y) && fits(shape.x) && shape.groups == 1 &&
         std::min(shape.channels, shape.filters) >= 32 && tiles >= 4 && images * tiles >= 128;
}

ImageMap winograd_transposed(const Convolution& shape, const float* weights) {
  const int64_t channels = shape.channels, filters = shape.filters;
  const auto points = std::make_shared<std::vector<PackedMatrix>>();
  const Scratch<float> mapped(36 * channels * filters);
  SNN_DISPATCH(map_weights)(shape, weights, mapped.data());
  for (int64_t k = 0; k < 36; ++k)
    points->emplace_back(Matrix{&mapped[k * filters], 1, 36 * filters}, filters, channels);

  return [&shape, points, channels, filters](const float* gradient, float* out) {
    // So many tiles at a time stay in L2. Their rows are a little apart, to fall into other sets.
    constexpr int64_t kMost = 18;
    const int64_t across = tiles_along(shape.x), tiles = tiles_along(shape.y) * across;
    const int64_t in_pitch = Strips::size(1, filters), out_pitch = Strips::size(1, channels);
    const Scratch<int64_t> columns(filters), in_rows(kMost), out_rows(kMost);
    std::iota(columns.data(), columns.data() + filters, 0);
    for (int64_t k = 0; k < kMost; ++k) {
      in_rows[k] = k * (36 * in_pitch + Strips::kWidth);
      out_rows[k] = k * (36 * out_pitch + Strips::kWidth);
    }
    const Scratch<float> values(kMost * in_rows[1]), sums(kMost * out_rows[1]);
    for (int64_t first = 0; first < tiles; first += kMost) {
      const int64_t count = std::min(kMost, tiles - first);
      for (int64_t k = 0, tile = first; k < count; ++k, ++tile) SNN_DISPATCH(map_gradient)
      (shape, gradient, tile / across * 4, tile % across * 4, &values[in_rows[k]], in_pitch);
      for (int64_t k = 0; k < 36; ++k) {
        multiply({&values[k * in_pitch], in_rows.data(), columns.data(), count,
                  (*points)[k].strips(), &sums[k * out_pitch], out_rows.data()});
      }
      for (int64_t k = 0, tile = first; k < count; ++k, ++tile) SNN_DISPATCH(map_sums)
      (shape, &sums[out_rows[k]], out_pitch, tile / across * 4, tile % across * 4, out);
    }
  };
}

}  // namespace snn::cpu
#endif
