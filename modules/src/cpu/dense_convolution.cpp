// A convolution and its transpose as matrix products over the windows of a padded image.
#include <algorithm>
#include <memory>
#include <numeric>

#include "cpu/convolution.h"
#include "cpu/product.h"
#include "cpu/scratch.h"

namespace snn::cpu {
namespace {

int64_t padded_start(const Convolution& shape, int64_t line) {
  return (shape.y.padding + line) * shape.padded_line + shape.x.padding * shape.channels;
}

void crop_image(const Convolution& shape, const float* padded, float* image) {
  const int64_t line = shape.x.in * shape.channels;
  for (int64_t y = 0; y < shape.y.in; ++y)
    std::copy_n(padded + padded_start(shape, y), line, image + y * line);
}

}  // namespace

void pad_image(const Convolution& shape, const float* image, float* padded) {
  const int64_t line = shape.x.in * shape.channels;
  float* done = padded;
  for (int64_t y = 0; y < shape.y.in; ++y) {
    std::fill(done, padded + padded_start(shape, y), 0.0F);
    done = std::copy_n(image + y * line, line, padded + padded_start(shape, y));
  }
  std::fill(done, padded + shape.padded_size, 0.0F);
}

ImageMap dense_convolution(const Convolution& shape, const float* weights, const float* bias) {
  const int64_t depth = shape.depth(), width = shape.filters / shape.groups;
  const int64_t taps = shape.y.kernel * shape.x.kernel;
  const auto groups = std::make_shared<std::vector<PackedMatrix>>();
  for (int64_t g = 0; g < shape.groups; ++g) {
    const Strips& strips = groups->emplace_back(taps * depth, width).strips();
    for (int64_t tap = 0; tap < taps; ++tap)
      strips.fill({weights + tap * shape.filters + g * width, taps * shape.filters}, tap * depth,
                  depth);
  }
  return [&shape, groups, bias, depth, width](const float* image, float* out) {
    const bool padded = shape.padded_size > shape.inputs();
    const Scratch<float> room(padded ? shape.padded_size : 0);
    if (padded) pad_image(shape, image, room.data());
    parallel_for(shape.places(), shape.weights() / 24 + shape.filters,
                 [&](int64_t begin, int64_t end) {
                   for (int64_t g = 0; g < shape.groups; ++g) {
                     multiply({(padded ? room.data() : image) + g * depth,
                               &shape.windows[begin],
                               shape.terms.data(),
                               end - begin,
                               (*groups)[g].strips(),
                               out + g * width,
                               &shape.output_rows[begin],
                               {Start::afresh, bias ? bias + g * width : nullptr}});
                   }
                 });
  };
}

// Each output's gradient times the weights is added to its window, a run of adjacent terms at a
// time.
ImageMap dense_transposed(const Convolution& shape, const float* weights) {
  struct Run {
    int64_t input, output;  // where it starts in a window, and among the filters
    PackedMatrix weights;
  };
  const int64_t depth = shape.depth(), filters = shape.filters / shape.groups;
  const int64_t length =
      shape.groups == 1 && shape.x.dilation == 1 ? shape.x.kernel * depth : depth;
  const auto runs = std::make_shared<std::vector<Run>>();
  const Scratch<float> rows(length * filters);
  for (int64_t g = 0; g < shape.groups; ++g) {
    for (size_t first = 0; first < shape.terms.size(); first += length) {
      for (int64_t k = 0; k < length; ++k)
        std::copy_n(weights + shape.weight_rows[first + k] + g * filters, filters,
                    &rows[k * filters]);
      runs->push_back({shape.terms[first] + g * depth, g * filters,
                       PackedMatrix({rows.data(), 1, filters}, filters, length)});
    }
  }
  std::vector<int64_t> columns(filters);
  std::iota(columns.begin(), columns.end(), 0);
  // Neighbouring windows overlap, and each would wait for the last one's sums. So go down the
  // columns.
  std::vector<int64_t> outputs, windows;
  for (int64_t k = 0; k < shape.places(); ++k) {
    const int64_t place = k % shape.y.out * shape.x.out + k / shape.y.out;
    outputs.push_back(shape.output_rows[place]);
    windows.push_back(shape.windows[place]);
  }
  return [&shape, runs, columns = std::move(columns), outputs = std::move(outputs),
          windows = std::move(windows)](const float* gradient, float* out) {
    const Scratch<float> padded(shape.padded_size);
    std::fill_n(padded.data(), shape.padded_size, 0.0F);
    for (const Run& run : *runs) {
      multiply({gradient + run.output,
                outputs.data(),
                columns.data(),
                shape.places(),
                run.weights.strips(),
                &padded[run.input],
                windows.data(),
                {Start::added}});
    }
    crop_image(shape, padded.data(), out);
  };
}

}  // namespace snn::cpu
