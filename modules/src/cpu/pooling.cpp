#include "cpu/pooling.h"

#include <cmath>

#include "snn/core/simd.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "cpu/pooling.cpp"
#include <hwy/foreach_target.h>

#include "cpu/tile-inl.h"

HWY_BEFORE_NAMESPACE();
namespace snn::cpu::HWY_NAMESPACE {

// Calls `work(rows, columns, channel, lanes, output)` for each vector of one image's outputs. The
// commonest windows get loops of a known length.
template <class Work>
HWY_INLINE void for_each_window(const Pooling& shape, const Work& work) {
  const auto visit = [&, channels = shape.channels](const auto sized) HWY_ATTR {
    int64_t output = 0;
    for (const Pooling::Window rows : shape.rows) {
      for (const Pooling::Window columns : shape.columns) {
        int64_t c = 0;
        for (; c + kLanes <= channels; c += kLanes)
          work(sized(rows), sized(columns), c, kLanes, output + c);
        if (c < channels) work(sized(rows), sized(columns), c, channels - c, output + c);
        output += channels;
      }
    }
  };
  if (!shape.halves()) return visit([](Pooling::Window window) { return window; });
  visit([](Pooling::Window w) { return Pooling::Window{w.begin, w.begin + 2, w.divisor}; });
}

// Calls `work(pixel, its number as a vector)` for each pixel of a window.
template <class Work>
HWY_INLINE void for_each_pixel(Pooling::Window rows, Pooling::Window columns, int64_t width,
                               const Work& work) {
  const int64_t first = rows.begin * width + columns.begin;
  Vector line = hn::Set(Floats(), static_cast<float>(first));
  for (int64_t y = 0; y < rows.end - rows.begin; ++y) {
    Vector number = line;
    for (int64_t x = 0; x < columns.end - columns.begin; ++x) {
      work(first + y * width + x, number);
      number = hn::Add(number, hn::Set(Floats(), 1));
    }
    line = hn::Add(line, hn::Set(Floats(), static_cast<float>(width)));
  }
}

[[gnu::flatten]] void pool_maximum(const Pooling& shape, const float* image, float* out,
                                   float* winners) {
  const int64_t width = shape.width, channels = shape.channels;
  for_each_window(
      shape, [=](auto rows, auto columns, int64_t c, int64_t lanes, int64_t at) HWY_ATTR {
        Vector best = hn::Set(Floats(), -INFINITY);
        Vector winner = hn::Set(Floats(), static_cast<float>(rows.begin * width + columns.begin));
        for_each_pixel(rows, columns, width, [&](int64_t pixel, Vector number) HWY_ATTR {
          const Vector value = load_some(image + pixel * channels + c, lanes);
          winner = hn::IfThenElse(hn::Gt(value, best), number, winner);
          best = hn::Max(best, value);
        });
        store_some(best, out + at, lanes);
        if (!winners) return;
        prefetch(winners + at + kFetchAhead, 1);
        store_some(winner, winners + at, lanes);
      });
}

[[gnu::flatten]] void pool_average(const Pooling& shape, const float* image, float* out,
                                   float* /*winners*/) {
  const int64_t width = shape.width, channels = shape.channels;
  for_each_window(shape, [=](auto rows, auto columns, int64_t c, int64_t lanes,
                             int64_t at) HWY_ATTR {
    Vector sum = hn::Zero(Floats());
    for_each_pixel(rows, columns, width, [&](int64_t pixel, Vector /*number*/) HWY_ATTR {
      sum = hn::Add(sum, load_some(image + pixel * channels + c, lanes));
    });
    const Vector divisor = hn::Set(Floats(), static_cast<float>(rows.divisor * columns.divisor));
    store_some(hn::Div(sum, divisor), out + at, lanes);
  });
}

[[gnu::flatten]] void unpool(const Pooling& shape, const float* g, const float* winners,
                             float* gradient) {
  const int64_t width = shape.width, channels = shape.channels;
  const bool apart = shape.halves();
  if (!apart || width % 2 != 0 || shape.height % 2 != 0)
    std::fill_n(gradient, shape.inputs(), 0.0F);
  for_each_window(shape, [=](auto rows, auto columns, int64_t c, int64_t lanes,
                             int64_t at) HWY_ATTR {
    prefetch(g + at + kFetchAhead, 1);
    if (winners) prefetch(winners + at + kFetchAhead, 1);
    Vector share = load_some(g + at, lanes);
    const Vector winner = winners ? load_some(winners + at, lanes) : share;
    if (!winners)
      share = hn::Div(share, hn::Set(Floats(), static_cast<float>(rows.divisor * columns.divisor)));
    for_each_pixel(rows, columns, width, [&](int64_t pixel, Vector number) HWY_ATTR {
      float* const to = gradient + pixel * channels + c;
      const Vector own = winners ? hn::IfThenElseZero(hn::Eq(winner, number), share) : share;
      store_some(hn::Add(apart ? hn::Zero(Floats()) : load_some(to, lanes), own), to, lanes);
    });
  });
}

}  // namespace snn::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace snn::cpu {
namespace {

// For each input position, the outputs `[first, second)` whose windows hold it.
std::vector<std::pair<int64_t, int64_t>> covering(const std::vector<Pooling::Window>& windows,
                                                  int64_t size) {
  std::vector<std::pair<int64_t, int64_t>> outputs(size);
  for (int64_t k = 0; k < std::ssize(windows); ++k) {
    for (int64_t at = windows[k].begin; at < windows[k].end; ++at) {
      outputs[at] = {outputs[at].second == 0 ? k : outputs[at].first, k + 1};
    }
  }
  return outputs;
}

}  // namespace

bool Pooling::halves() const {
  const auto in_pairs = [](const std::vector<Window>& windows, int64_t size) {
    int64_t next = 0;
    for (const Window& window : windows) {
      if (window.begin != next || window.end != next + 2) return false;
      next += 2;
    }
    return next + 1 >= size;
  };
  return in_pairs(rows, height) && in_pairs(columns, width);
}

void pool(const Pooling& shape, const float* image, float* out, float* winners) {
  (shape.maximum ? SNN_DISPATCH(pool_maximum) : SNN_DISPATCH(pool_average))(shape, image, out,
                                                                            winners);
}

void pool_events(const Pooling& shape, const Events& images, int64_t count, float* out) {
  const auto down = covering(shape.rows, shape.height),
             across = covering(shape.columns, shape.width);
  const auto channels = static_cast<int32_t>(shape.channels),
             width = static_cast<int32_t>(shape.width);
  parallel_for(count, shape.inputs(), [&](int64_t begin, int64_t end) {
    for (int64_t r = begin; r < end; ++r) {
      float* image = out + r * shape.outputs();
      const auto row = images[r];
      for (int32_t e = 0; e < row.count; ++e) {
        const int32_t place = row.index[e] / channels, c = row.index[e] % channels;
        for (auto [y, last_y] = down[place / width]; y < last_y; ++y) {
          for (auto [x, last_x] = across[place % width]; x < last_x; ++x) {
            float& cell = image[(y * std::ssize(shape.columns) + x) * channels + c];
            cell = shape.maximum ? 1 : cell + row.at(e);
          }
        }
      }
      for (const auto& rows : shape.rows) {
        for (const auto& columns : shape.columns) {
          const auto divisor = static_cast<float>(rows.divisor * columns.divisor);
          for (int32_t c = 0; divisor != 1 && c < channels; ++c) image[c] /= divisor;
          image += channels;
        }
      }
    }
  });
}

void pool_backward(const Pooling& shape, const float* output_gradient, const float* winners,
                   float* gradient) {
  SNN_DISPATCH(unpool)(shape, output_gradient, winners, gradient);
}

}  // namespace snn::cpu
#endif
