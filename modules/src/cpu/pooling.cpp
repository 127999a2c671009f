#include "cpu/pooling.h"

#include <cmath>

#include "snn/core/simd.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "cpu/pooling.cpp"
#include <hwy/foreach_target.h>

#include "cpu/tile-inl.h"

HWY_BEFORE_NAMESPACE();
namespace snn::cpu::HWY_NAMESPACE {

// Calls `work(rows, columns, channel, lanes, output)` for each vector of one image's outputs.
template <class Work>
HWY_INLINE void for_each_window(const Pooling& shape, const Work& work) {
  const int64_t channels = shape.channels;
  int64_t output = 0;
  for (const Pooling::Window rows : shape.rows) {
    for (const Pooling::Window columns : shape.columns) {
      int64_t c = 0;
      for (; c + kLanes <= channels; c += kLanes) work(rows, columns, c, kLanes, output + c);
      if (c < channels) work(rows, columns, c, channels - c, output + c);
      output += channels;
    }
  }
}

[[gnu::flatten]] void pool_maximum(const Pooling& shape, const float* image, float* out,
                                   float* winners) {
  const int64_t width = shape.width, channels = shape.channels;
  for_each_window(shape, [=](auto rows, auto columns, int64_t c, int64_t lanes,
                             int64_t at) HWY_ATTR {
    Vector best = hn::Set(Floats(), -INFINITY);
    Vector winner = hn::Set(Floats(), static_cast<float>(rows.begin * width + columns.begin));
    for (int64_t y = rows.begin; y < rows.end; ++y) {
      for (int64_t place = y * width + columns.begin; place < y * width + columns.end; ++place) {
        const Vector value = load_some(image + place * channels + c, lanes);
        winner = hn::IfThenElse(hn::Gt(value, best), hn::Set(Floats(), static_cast<float>(place)),
                                winner);
        best = hn::Max(best, value);
      }
    }
    store_some(best, out + at, lanes);
    if (winners) store_some(winner, winners + at, lanes);
  });
}

[[gnu::flatten]] void pool_average(const Pooling& shape, const float* image, float* out,
                                   float* /*winners*/) {
  const int64_t width = shape.width, channels = shape.channels;
  for_each_window(shape, [=](auto rows, auto columns, int64_t c, int64_t lanes,
                             int64_t at) HWY_ATTR {
    Vector sum = hn::Zero(Floats());
    for (int64_t y = rows.begin; y < rows.end; ++y) {
      for (int64_t place = y * width + columns.begin; place < y * width + columns.end; ++place) {
        sum = hn::Add(sum, load_some(image + place * channels + c, lanes));
      }
    }
    const Vector divisor = hn::Set(Floats(), static_cast<float>(rows.divisor * columns.divisor));
    store_some(hn::Div(sum, divisor), out + at, lanes);
  });
}

[[gnu::flatten]] void unpool(const Pooling& shape, const float* g, const float* winners,
                             float* gradient) {
  const int64_t width = shape.width, channels = shape.channels;
  std::fill_n(gradient, shape.inputs(), 0.0F);
  for_each_window(shape, [=](auto rows, auto columns, int64_t c, int64_t lanes,
                             int64_t at) HWY_ATTR {
    Vector share = load_some(g + at, lanes);
    const Vector winner = winners ? load_some(winners + at, lanes) : share;
    if (!winners)
      share = hn::Div(share, hn::Set(Floats(), static_cast<float>(rows.divisor * columns.divisor)));
    for (int64_t y = rows.begin; y < rows.end; ++y) {
      for (int64_t place = y * width + columns.begin; place < y * width + columns.end; ++place) {
        float* to = gradient + place * channels + c;
        const auto won = hn::Eq(winner, hn::Set(Floats(), static_cast<float>(place)));
        store_some(hn::Add(load_some(to, lanes), winners ? hn::IfThenElseZero(won, share) : share),
                   to, lanes);
      }
    }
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

void pool(const Pooling& shape, const RowReader& images, int64_t count, float* out,
          float* winners) {
  const auto kernel = shape.maximum ? SNN_DISPATCH(pool_maximum) : SNN_DISPATCH(pool_average);
  parallel_for(count, shape.inputs(), [&](int64_t begin, int64_t end) {
    for (int64_t r = begin; r < end; ++r) {
      const int64_t first = r * shape.outputs();
      kernel(shape, images(r), out + first, winners ? winners + first : nullptr);
    }
  });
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
