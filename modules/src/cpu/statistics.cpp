#include "cpu/statistics.h"

#include <bit>
#include <numeric>

#include "cpu/scratch.h"
#include "snn/core/simd.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "cpu/statistics.cpp"
#include <hwy/foreach_target.h>

#include "cpu/tile-inl.h"

HWY_BEFORE_NAMESPACE();
namespace snn::cpu::HWY_NAMESPACE {

// With d = x - centre, and a = dy or else d: adds the sums of a and of a d over some rows.
void add_centred(const float* x, const float* dy, int64_t rows, int64_t width, const float* centre,
                 float* plain, float* weighted) {
  const int64_t ahead = std::max(kFetchAhead / width, int64_t{8}) * width;
  for_each_tile<4>(0, width, [&]<int kVectors>(int64_t column, int64_t count) HWY_ATTR {
    const Tile<kVectors> middle(centre + column, count);
    Tile<kVectors> first(nullptr, count), second(nullptr, count);
    for (int64_t at = column; at < rows * width; at += width) {
      HWY_UNROLL(4)
      for (int k = 0; k < kVectors; ++k) {
        prefetch(x + at + k * kLanes + ahead, 1);
        if (dy) prefetch(dy + at + k * kLanes + ahead, 1);
        const Vector d = hn::Sub(load_some(x + at + k * kLanes, middle.part(k)), middle.sum[k]);
        const Vector a = dy ? load_some(dy + at + k * kLanes, middle.part(k)) : d;
        first.sum[k] = hn::Add(first.sum[k], a);
        second.sum[k] = hn::MulAdd(a, d, second.sum[k]);
      }
    }
    first.add_to(plain + column, hn::Set(Floats(), 1));
    second.add_to(weighted + column, hn::Set(Floats(), 1));
  });
}

void norm_backward_row(const float* x, const float* dy, int64_t width, NormSlopes tables,
                       float* dx) {
  const int64_t stride = kLanes % tables.period;
  for (int64_t n = 0, at = 0; n < width; n += kLanes) {
    const auto of = [&](const float* table) HWY_ATTR { return hn::LoadU(Floats(), table + at); };
    prefetch(dy + n + kFetchAhead, 1);
    prefetch(x + n + kFetchAhead, 1);
    Vector result = hn::Mul(load_some(dy + n, width - n), of(tables.scale));
    if (tables.slope) {
      const Vector centred = hn::Sub(load_some(x + n, width - n), of(tables.mean));
      result = hn::MulAdd(centred, of(tables.slope), hn::Add(result, of(tables.bias)));
    }
    store_some(result, dx + n, width - n);
    at += stride;
    if (at >= tables.period) at -= tables.period;
  }
}

void fold_channels(FixedNorm norm, int64_t channels, float* scale, float* shift) {
  for (int64_t c = 0; c < channels; c += kLanes) {
    const auto of = [&](const float* values)
                        HWY_ATTR { return load_some(values + c, channels - c); };
    const Vector factor =
        hn::Div(of(norm.weight), hn::Sqrt(hn::Add(of(norm.variance), hn::Set(Floats(), norm.eps))));
    store_some(factor, scale + c, channels - c);
    store_some(hn::Sub(of(norm.bias), hn::Mul(of(norm.mean), factor)), shift + c, channels - c);
  }
}

}  // namespace snn::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace snn::cpu {
namespace {

// Calls `use(segment, channel, plain, weighted)` with the sums of `add_centred`. Few channels are
// taken as rows of several places, which fill whole vectors. Sums of sums keep the rounding small.
template <class Use>
void centred_sums(const float* x, const float* dy, Segments shape, const float* centres,
                  int64_t pitch, const Use& use) {
  constexpr int64_t kBlock = 32;
  const auto add = SNN_DISPATCH(add_centred);
  const int64_t segments = shape.segments, count = shape.count, channels = shape.channels;
  const int64_t places = channels >= 64 ? 1 : 64 / std::gcd<int64_t>(channels, 64);
  const int64_t width = places * channels, rows = count / places, rest = count % places;
  const auto parts = static_cast<int64_t>(
      std::bit_floor<uint64_t>(std::clamp<int64_t>(rows / (2 * kBlock), 1, 32)));
  const Scratch<float> partial(segments * parts * 2 * width);
  parallel_for(segments * parts, count * channels / parts + 200, [&](int64_t begin, int64_t end) {
    const Scratch<float> centre(width);
    for (int64_t item = begin; item < end; ++item) {
      const int64_t s = item / parts, part = item % parts, last = rows * (part + 1) / parts;
      for (int64_t k = 0; k < places && (item == begin || part == 0); ++k)
        std::copy_n(centres + s * pitch, channels, &centre[k * channels]);
      float* const sums = &partial[item * 2 * width];
      std::fill_n(sums, 2 * width, 0.0F);
      const auto add_rows = [&](int64_t first, int64_t height, int64_t size) {
        const int64_t at = s * count * channels + first * width;
        add(x + at, dy ? dy + at : nullptr, height, size, centre.data(), sums, sums + width);
      };
      for (int64_t r = rows * part / parts; r < last; r += kBlock)
        add_rows(r, std::min(kBlock, last - r), width);
      if (part + 1 == parts && rest > 0) add_rows(rows, 1, rest * channels);
    }
  });
  const Scratch<double> total(2 * width);
  for (int64_t s = 0; s < segments; ++s) {
    std::fill_n(total.data(), 2 * width, 0.0);
    for (int64_t item = s * parts; item < (s + 1) * parts; ++item) {
      for (int64_t n = 0; n < 2 * width; ++n) total[n] += partial[item * 2 * width + n];
    }
    for (int64_t c = 0; c < channels; ++c) {
      double plain = 0, weighted = 0;
      for (int64_t n = c; n < width; n += channels) {
        plain += total[n];
        weighted += total[width + n];
      }
      use(s, c, plain, weighted);
    }
  }
}

}  // namespace

// Sums of squares around a first guess at the mean lose nothing to a large offset.
void moments(const float* x, Segments shape, float* means, float* variances) {
  const auto [segments, count, channels] = shape;
  const int64_t guesses = std::min<int64_t>(count, 8);
  const float share = 1 / static_cast<float>(guesses);
  for (int64_t s = 0; s < segments; ++s) {
    float* const guess = means + s * channels;
    std::fill_n(guess, channels, 0.0F);
    for (int64_t k = 0; k < guesses; ++k) {
      const float* place = x + (s * count + (2 * k + 1) * count / (2 * guesses)) * channels;
      for (int64_t c = 0; c < channels; ++c) guess[c] += share * place[c];
    }
  }
  const double each = 1 / static_cast<double>(count);
  centred_sums(
      x, nullptr, shape, means, channels, [&](int64_t s, int64_t c, double sum, double squares) {
        const int64_t at = s * shape.channels + c;
        const double offset = each * sum;
        means[at] = static_cast<float>(means[at] + offset);
        variances[at] = static_cast<float>(std::max(each * squares - offset * offset, 0.0));
      });
}

void gradient_sums(const float* x, const float* dy, Segments shape, const float* means,
                   int64_t pitch, float* sums) {
  centred_sums(x, dy, shape, means, pitch,
               [&](int64_t s, int64_t c, double plain, double weighted) {
                 sums[s * shape.channels + c] = static_cast<float>(plain);
                 sums[(shape.segments + s) * shape.channels + c] = static_cast<float>(weighted);
               });
}

void norm_backward(const float* x, const float* dy, int64_t width, NormSlopes tables, float* dx) {
  SNN_DISPATCH(norm_backward_row)(x, dy, width, tables, dx);
}

void fold_norm(FixedNorm norm, int64_t channels, int64_t size, float* scale, float* shift) {
  SNN_DISPATCH(fold_channels)(norm, channels, scale, shift);
  for (int64_t c = channels; c < size; ++c) {
    scale[c] = scale[c - channels];
    shift[c] = shift[c - channels];
  }
}

}  // namespace snn::cpu
#endif
