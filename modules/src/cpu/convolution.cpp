// A convolution is the dense gather once per output position, over the events under the kernel.
#include "cpu/convolution.h"

#include <atomic>
#include <bit>
#include <vector>

#include "cpu/event_lists.h"
#include "snn/core/simd.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "cpu/convolution.cpp"
#include <hwy/foreach_target.h>

#include "cpu/tile-inl.h"

HWY_BEFORE_NAMESPACE();
namespace snn::cpu::HWY_NAMESPACE {

// The events under the kernel at each position of one output line, as rows of the weight matrix.
class Patches {
 public:
  // Finds where each place's events, and each group's within it, start.
  void load(const Convolution& shape, Events::Row image) {
    image_ = image;
    const auto depth = static_cast<int32_t>(shape.channels / shape.groups);
    const int64_t cells = shape.y.in * shape.x.in * shape.groups;
    starts_.assign(cells + 1, 0);
    int32_t* const starts = starts_.data();
    if (std::has_single_bit(static_cast<uint32_t>(depth))) {
      const int shift = std::countr_zero(static_cast<uint32_t>(depth));
      for (int32_t e = 0; e < image.count; ++e) starts[(image.index[e] >> shift) + 1] = e + 1;
    } else {
      for (int32_t e = 0; e < image.count; ++e) starts[image.index[e] / depth + 1] = e + 1;
    }
    for (int32_t cell = 1, last = 0; cell <= cells; ++cell)
      starts[cell] = last = std::max(last, starts[cell]);
    const size_t room = shape.x.out * shape.y.kernel * shape.x.kernel * depth + kLanes;
    if (index_.size() < room) index_.resize(room);
    if (value_.size() < room) value_.resize(room);
    ends_.resize(shape.x.out + 1);
  }

  // Returns how many entries the line has.
  int64_t collect(const Convolution& shared, int64_t line, int64_t group) {
    const Convolution shape = shared;
    const int64_t depth = shape.channels / shape.groups, width = shape.x.in;
    const bool contiguous = shape.groups == 1 && shape.x.dilation == 1 && shape.x.spacing == 1;
    const int32_t* const starts = starts_.data();
    const Events::Row image = image_;
    int32_t* const index = index_.data();
    float* const value = value_.data();
    // Copies whole vectors: lists have room past their ends.
    int32_t size = 0;
    const auto append = [&](int64_t first_cell, int64_t end_cell, int64_t shift) HWY_ATTR {
      const hn::ScalableTag<int32_t> d;
      const int32_t first = starts[first_cell], count = starts[end_cell] - first;
      const auto offset = hn::Set(d, static_cast<int32_t>(shift));
      int32_t e = 0;
      do {
        hn::StoreU(hn::Add(hn::LoadU(d, image.index + first + e), offset), d, index + size + e);
        if (image.value)
          hn::StoreU(hn::LoadU(Floats(), image.value + first + e), Floats(), value + size + e);
        e += kLanes;
      } while (e < count);
      size += count;
    };
    lines_.clear();
    for (int64_t ky = 0; ky < shape.y.kernel; ++ky) {
      const int64_t y = shape.y.source(line, ky);
      if (y < 0 || starts[y * width * shape.groups] == starts[(y + 1) * width * shape.groups])
        continue;
      lines_.emplace_back(ky * shape.x.kernel, y * width);
    }
    for (int64_t at = 0; at < shape.x.out; ++at) {
      const int64_t left = at * shape.x.stride - shape.x.padding;
      const int64_t from = std::clamp<int64_t>(left, 0, width);
      const int64_t to = std::clamp<int64_t>(left + shape.x.kernel, 0, width);
      for (const auto& [tap, place] : lines_) {
        if (contiguous) {
          append(place + from, place + to, (tap - place - left) * depth);
          continue;
        }
        for (int64_t kx = 0; kx < shape.x.kernel; ++kx) {
          const int64_t x = shape.x.source(at, kx), cell = (place + x) * shape.groups + group;
          if (x >= 0) append(cell, cell + 1, (tap + kx - cell) * depth);
        }
      }
      ends_[at + 1] = size;
    }
    return size;
  }

  Events::Row operator[](int64_t at) {
    return {index_.data() + ends_[at], image_.value ? value_.data() + ends_[at] : nullptr,
            ends_[at + 1] - ends_[at]};
  }

 private:
  Events::Row image_{};
  std::vector<int32_t> starts_, index_, ends_;
  std::vector<float> value_;
  std::vector<std::pair<int64_t, int64_t>> lines_;  // first tap and first place of each with events
};

// Calls `work<vectors>(patches, first output of the line, first filter, filters)` for the output
// lines `[begin, end)`, counted through all images. Returns the synaptic operations.
template <class Work>
HWY_INLINE int64_t for_each_line(const Convolution& shape, const Events& images, int64_t begin,
                                 int64_t end, const Work& work) {
  thread_local Patches storage;
  Patches& patches = storage;
  const int64_t filters = shape.filters / shape.groups;
  int64_t entries = 0;
  for (int64_t line = begin; line < end; ++line) {
    if (line == begin || line % shape.y.out == 0) patches.load(shape, images[line / shape.y.out]);
    for (int64_t group = 0; group < shape.groups; ++group) {
      entries += patches.collect(shape, line % shape.y.out, group);
      for_each_tile(group * filters, (group + 1) * filters,
                    [&]<int kVectors>(int64_t column, int64_t width) HWY_ATTR {
                      work.template operator()<kVectors>(
                          patches, line * shape.x.out * shape.filters, column, width);
                    });
    }
  }
  return entries * filters;
}

int64_t convolve_lines(const Convolution& shape, const Events& images, const float* weights,
                       const float* bias, float* out, int64_t begin, int64_t end) {
  const int64_t filters = shape.filters, places = shape.x.out;
  const float* limit =
      weights + shape.y.kernel * shape.x.kernel * shape.channels / shape.groups * filters;
  return for_each_line(
      shape, images, begin, end,
      [=]<int kVectors>(Patches& patches, int64_t first, int64_t column, int64_t width) HWY_ATTR {
        for (int64_t at = 0; at < places; ++at) {
          Tile<kVectors> tile(bias ? bias + column : nullptr, width);
          tile.add(weights + column, filters, limit, patches[at]);
          tile.store(out + first + at * filters + column);
        }
      });
}

void gradient_lines(const Convolution& shape, const Events& images, const float* output_gradient,
                    float* gradient, int64_t begin, int64_t end) {
  const int64_t filters = shape.filters, places = shape.x.out;
  for_each_line(
      shape, images, begin, end,
      [=]<int kVectors>(Patches& patches, int64_t first, int64_t column, int64_t width) HWY_ATTR {
        for (int64_t at = 0; at < places; ++at) {
          const Tile<kVectors> tile(output_gradient + first + at * filters + column, width);
          tile.scatter(gradient + column, filters, patches[at]);
        }
      });
}

}  // namespace snn::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace snn::cpu {
namespace {

int64_t cycles_of(const Convolution& shape, int64_t rows, int64_t total) {
  const int64_t uses = shape.y.kernel * shape.x.kernel / (shape.y.stride * shape.x.stride) + 1;
  return (total * uses + 4 * rows * shape.y.out * shape.x.out) *
         (shape.filters / shape.groups + 16) / 8;
}

}  // namespace

int64_t convolve(const Convolution& shape, const Events& images, int64_t rows, int64_t total,
                 const float* weights, const float* bias, float* out) {
  const auto kernel = SNN_DISPATCH(convolve_lines);
  const int64_t lines = rows * shape.y.out;
  std::atomic<int64_t> operations = 0;
  parallel_for(lines, cycles_of(shape, rows, total) / lines, [&](int64_t begin, int64_t end) {
    operations += kernel(shape, images, weights, bias, out, begin, end);
  });
  return operations;
}

// The lines fall into a fixed number of parts, so that no thread count changes the order of sums.
void convolve_gradient(const Convolution& shape, const Events& images, int64_t rows, int64_t total,
                       const float* output_gradient, float* gradient) {
  const auto kernel = SNN_DISPATCH(gradient_lines);
  const int64_t size =
      shape.y.kernel * shape.x.kernel * shape.channels / shape.groups * shape.filters;
  const int64_t lines = rows * shape.y.out, cycles = 2 * cycles_of(shape, rows, total);
  const auto parts = static_cast<int64_t>(
      std::bit_floor(static_cast<uint64_t>(std::clamp<int64_t>(cycles / size / 16, 1, 16))));
  std::vector<float> partial(parts * size);
  parallel_for(parts, cycles / parts, [&](int64_t begin, int64_t end) {
    for (int64_t part = begin; part < end; ++part) {
      kernel(shape, images, output_gradient, &partial[part * size], lines * part / parts,
             lines * (part + 1) / parts);
    }
  });
  for (int64_t part = 0; part < parts; ++part)
    add_rows(gradient, &partial[part * size], size, gradient);
}

}  // namespace snn::cpu
#endif
