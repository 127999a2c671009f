// Checks the CPU kernels against plain loops, on every SIMD target. It needs neither LibTorch nor
// GoogleTest, so it also runs where only a cross-compiler reaches. Values are multiples of 1/8, so
// sums are exact in any order.

#include <algorithm>
#include <cmath>
#include <iostream>
#include <random>
#include <utility>

#include "cores.h"
#include "cpu/convolution.h"
#include "cpu/event_lists.h"
#include "cpu/gather.h"
#include "cpu/pointwise.h"
#include "cpu/pooling.h"
#include "cpu/product.h"
#include "cpu/sampling.h"
#include "cpu/statistics.h"
#include "neurons/biophysical.h"
#include "neurons/integrate_and_fire.h"

namespace {

using namespace snn;
using Floats = std::vector<float>;

std::mt19937 dice(1);
int checks = 0, failures = 0;

void expect(const char* what, const Floats& got, const Floats& wanted, float tolerance = 0) {
  const auto close = [&](float a, float b) {
    return std::abs(a - b) <= tolerance * (1 + std::abs(b));
  };
  ++checks;
  if (std::ranges::equal(got, wanted, close)) return;
  ++failures;
  std::cerr << cpu::simd_target() << ": " << what << " differs, in " << got.size() << " values\n";
}

// From -1 to 1, or spikes. `percent` of them are drawn, and the rest are 0.
Floats numbers(int64_t count, unsigned percent = 100, bool spikes = false) {
  Floats values(count);
  for (float& value : values) {
    if (dice() % 100 < percent) value = spikes ? 1 : static_cast<float>(dice() % 17) / 8 - 1;
  }
  return values;
}

// Event lists, with the room after each that kernels may write whole vectors into.
struct Lists {
  Lists(int64_t height, int64_t size, bool valued)
      : rows(height),
        width(size),
        count(rows),
        index(rows * (width + 16)),
        value(index.size()),
        events{count.data(), index.data(), valued ? value.data() : nullptr, width + 16} {}

  Lists(const Floats& dense, int64_t size, bool valued)
      : Lists(std::ssize(dense) / size, size, valued) {
    for (int64_t i = 0; i < std::ssize(dense); ++i) {
      if (dense[i] == 0) continue;
      const int64_t at = i / width * events.stride + count[i / width]++;
      index[at] = static_cast<int32_t>(i % width);
      value[at] = dense[i];
      ++total;
    }
  }

  Floats dense() const {
    Floats values(rows * width);
    for (int64_t r = 0; r < rows; ++r) {
      for (int32_t e = 0; e < count[r]; ++e)
        values[r * width + events[r].index[e]] += events[r].at(e);
    }
    return values;
  }

  int64_t rows, width, total = 0;
  std::vector<int32_t> count, index;
  Floats value;
  Events events;
};

void check_lists(int64_t width) {
  const Floats x = numbers(3 * width, 40), factors = numbers(width, 70);
  Lists found(3, width, true), product(3, width, true);
  cpu::find_events(x.data(), 3, width, 1, found.events);
  expect("find_events", found.dense(), x);
  Floats got(x.size(), 9), wanted(x.size());
  cpu::fill_rows(found.events, 3, width, got.data());
  expect("fill_rows", got, x);
  Floats mixed = numbers(3 * width, 40, true);  // spikes, until the last row
  mixed.back() = 2;
  Lists late(3, width, true);
  cpu::find_events(mixed.data(), 3, width, 1, late.events);
  expect("find_events after rows of spikes", late.dense(), mixed);
  cpu::multiply_events(found.events, 3, factors.data(), 1, width, product.events);
  for (size_t i = 0; i < x.size(); ++i) wanted[i] = x[i] * factors[i % width];
  expect("multiply_events", product.dense(), wanted);

  for (const int64_t channels : {2, 3, 6, 41}) {
    const Floats first = numbers(channels * width);
    Floats last(first.size()), moved(first.size());
    for (int64_t i = 0; i < std::ssize(first); ++i)
      last[i % width * channels + i / width] = first[i];
    cpu::put_channels_last(first.data(), 1, std::ssize(first), channels, moved.data());
    expect("put_channels_last", moved, last);
  }

  std::vector<uint8_t> bytes(x.size());
  for (size_t i = 0; i < x.size(); ++i) {
    bytes[i] = static_cast<uint8_t>(std::abs(x[i]) * 200);
    wanted[i % width * 3 + i / width] = bytes[i];
  }
  Lists image(1, 3 * width, true);
  cpu::find_events(bytes.data(), 1, 3 * width, 3, image.events);
  expect("find_events in an image of bytes", image.dense(), wanted);
}

// On both sides of a pixel's start, up to the largest entry.
void check_places() {
  for (const int64_t channels : {1, 2, 3, 7, 64, 641, 65537, INT32_MAX}) {
    const cpu::PlaceOf place_of(channels);
    Floats errors;
    for (int64_t place = INT32_MAX / channels; place > 0; place /= 2) {
      errors.push_back(static_cast<float>(place_of(place * channels) - place));
      errors.push_back(static_cast<float>(place_of(place * channels - 1) - (place - 1)));
    }
    expect("PlaceOf", errors, Floats(errors.size()));
  }
}

void check_gather(int64_t targets, int64_t steps, int64_t batch, bool spikes,
                  int64_t sources = 50) {
  const int64_t rows = steps * batch;
  Floats x = numbers(rows * sources, 30, spikes);
  // Each step is much like the one before, so that only its changes need be summed.
  for (size_t i = batch * sources; i < x.size(); ++i) {
    if (dice() % 20 != 0) x[i] = x[i - batch * sources];
  }
  const Floats w = numbers(sources * targets), bias = numbers(targets), g = numbers(rows * targets);
  Floats y(g.size()), g_w(w.size()), g_bias(targets);
  for (int64_t r = 0; r < rows; ++r) {
    for (int64_t n = 0; n < targets; ++n) {
      y[r * targets + n] = bias[n];
      g_bias[n] += g[r * targets + n];
      for (int64_t j = 0; j < sources; ++j) {
        y[r * targets + n] += x[r * sources + j] * w[j * targets + n];
        g_w[j * targets + n] += x[r * sources + j] * g[r * targets + n];
      }
    }
  }
  const Lists lists(x, sources, !spikes);
  for (const bool exact : {false, true}) {
    const cpu::SparseRows input{lists.events, steps, batch, sources, lists.total, exact};
    Floats got(y.size()), got_w(w.size());
    cpu::gather(input, w.data(), bias.data(), targets, got.data());
    expect("gather", got, y);
    cpu::gather_transposed(input, g.data(), targets, got_w.data());
    expect("gather_transposed", got_w, g_w);
  }
  Floats product(y.size()), transposed(w.size());
  cpu::multiply({x.data(), sources}, {w.data(), targets}, rows, sources, targets,
                {cpu::Start::afresh, bias.data()}, product.data());
  expect("multiply", product, y);
  cpu::multiply({x.data(), 1, sources}, {g.data(), targets}, sources, rows, targets,
                {cpu::Start::resumed}, transposed.data());
  expect("multiply, transposed", transposed, g_w);
  Floats sums(targets);
  cpu::add_column_sums(g.data(), rows, targets, sums.data());
  expect("add_column_sums", sums, g_bias);
}

void check_convolution(int64_t filters, int64_t channels, int64_t stride, bool spikes) {
  constexpr int64_t kSide = 7, kImages = 3;
  const int64_t side = (kSide - 1) / stride + 1;
  const cpu::Sweep sweep(kSide, side, 3, stride, 1, 1);
  const cpu::Convolution shape{sweep, sweep, channels, filters, 1};
  const Floats x = numbers(kImages * shape.inputs(), 30, spikes), w = numbers(shape.weights());
  const Floats bias = numbers(filters), g = numbers(kImages * shape.outputs());
  Floats y(g.size()), g_w(w.size()), g_bias(filters), g_x(x.size());
  for (int64_t out = 0; out < std::ssize(y); ++out) {
    const int64_t f = out % filters, place = out / filters, image = place / side / side;
    y[out] = bias[f];
    g_bias[f] += g[out];
    for (int64_t tap = 0; tap < 9 * channels; ++tap) {
      const int64_t row = place / side % side * stride - 1 + tap / 3 % 3;
      const int64_t column = place % side * stride - 1 + tap % 3;
      if (std::min(row, column) < 0 || std::max(row, column) >= kSide) continue;
      const int64_t at = ((image * kSide + row) * kSide + column) * channels + tap / 9;
      const float in = x[at];
      g_x[at] += w[tap * filters + f] * g[out];
      y[out] += in * w[tap * filters + f];
      g_w[tap * filters + f] += in * g[out];
    }
  }
  const Lists lists(x, shape.inputs(), !spikes);
  const cpu::Images images{lists.events, kImages, lists.total};
  Floats got(y.size());
  cpu::convolve(shape, images, w.data(), bias.data(), got.data());
  expect("convolve", got, y);
  const auto gradient = [&](int64_t row) { return &g[row * shape.outputs()]; };
  for (const bool by_events : {true, false}) {
    Floats got_w(w.size()), got_bias(filters);
    cpu::convolve_gradient(shape, images, by_events, gradient, got_w.data(), got_bias.data());
    expect("convolve_gradient", got_w, g_w);
    expect("convolve_gradient of the biases", got_bias, g_bias);
  }
  const auto mapped = [](const cpu::ImageMap& map, const Floats& from, size_t size) {
    Floats to(size, 9);
    for (int64_t k = 0; k < kImages; ++k)
      map(&from[k * from.size() / kImages], &to[k * size / kImages]);
    return to;
  };
  expect("dense_convolution",
         mapped(cpu::dense_convolution(shape, w.data(), bias.data()), x, y.size()), y);
  expect("dense_transposed", mapped(cpu::dense_transposed(shape, w.data()), g, x.size()), g_x);
  if (stride > 1) return;
  expect("winograd_transposed", mapped(cpu::winograd_transposed(shape, w.data()), g, x.size()), g_x,
         1e-3);
}

// Far from 0, where a sum of squares in float32 would lose the variance.
void check_moments(int64_t channels, int64_t count) {
  constexpr int64_t kSegments = 2;
  constexpr float kOffset = 4096;
  Floats x = numbers(kSegments * count * channels);
  const Floats dy = numbers(std::ssize(x));
  const int64_t size = kSegments * channels;
  std::vector<double> first(size), second(size);
  Floats sums(2 * size), means(size), variances(size);
  for (int64_t i = 0; i < std::ssize(x); ++i) {
    const int64_t at = i / (count * channels) * channels + i % channels;
    first[at] += x[i];
    second[at] += x[i] * x[i];
    sums[at] += dy[i];
    sums[size + at] += dy[i] * x[i];
    x[i] += kOffset;
  }
  for (int64_t at = 0; at < size; ++at) {
    const double mean = first[at] / static_cast<double>(count);
    means[at] = static_cast<float>(kOffset + mean);
    variances[at] = static_cast<float>(second[at] / static_cast<double>(count) - mean * mean);
  }
  Floats got_means(size), got_variances(size), got_sums(2 * size);
  cpu::moments(x.data(), {kSegments, count, channels}, got_means.data(), got_variances.data());
  expect("means", got_means, means, 2e-7);
  expect("variances", got_variances, variances, 1e-5);
  cpu::gradient_sums(x.data(), dy.data(), {kSegments, count, channels},
                     Floats(size, kOffset).data(), channels, got_sums.data());
  expect("gradient_sums", got_sums, sums);
}

// One image of 2 by 4 pixels becomes one of 1 by 2.
void check_pooling(int64_t channels, bool maximum) {
  const int64_t divisor = maximum ? 1 : 2;
  const cpu::Pooling shape{maximum, channels,          2,
                           4,       {{0, 2, divisor}}, {{0, 2, divisor}, {2, 4, divisor}}};
  const Floats x = numbers(shape.inputs(), 30, true), g = numbers(shape.outputs());
  Floats y(g.size()), g_x(x.size());
  for (int64_t out = 0; out < shape.outputs(); ++out) {
    const int64_t first = out / channels * 2 * channels + out % channels;
    int64_t winner = first;
    for (const int64_t pixel : {0, 1, 4, 5}) {
      const int64_t in = first + pixel * channels;
      if (x[in] > x[winner]) winner = in;
      y[out] = maximum ? x[winner] : y[out] + x[in] / 4;
      if (!maximum) g_x[in] = g[out] / 4;
    }
    if (maximum) g_x[winner] = g[out];
  }
  Floats got(y.size()), from_events(y.size()), winners(y.size()), got_x(x.size());
  cpu::pool(shape, x.data(), got.data(), winners.data());
  expect("pool", got, y);
  cpu::pool_events(shape, Lists(x, shape.inputs(), false).events, 1, from_events.data());
  expect("pool_events", from_events, y);
  cpu::pool_backward(shape, g.data(), maximum ? winners.data() : nullptr, got_x.data());
  expect("pool_backward", got_x, g_x);
}

void check_pointwise(int64_t width) {
  const Floats x = numbers(width + NeuronPass::padding, 60), start = numbers(width);
  const auto check = [&](const char* what, const auto& kernel, const auto& plain) {
    Floats got = start, wanted(width);
    kernel(got.data());
    for (int64_t n = 0; n < width; ++n) wanted[n] = plain(start[n], x[n]);
    expect(what, got, wanted, 1e-6);
  };
  check(
      "scale", [&](float* w) { cpu::scale(w, width, 0.5); }, [](float w, float) { return w / 2; });
  check(
      "add_rows", [&](float* w) { cpu::add_rows(w, x.data(), width, w); }, std::plus());
  const auto clipped = [](float w, float step) {
    return step == 0 ? w : std::clamp(w + 2 * step, 0.0F, 0.5F);
  };
  check(
      "add_clipped", [&](float* w) { cpu::add_clipped(w, x.data(), width, 2, 0, 0.5); }, clipped);
  const Lists sparse(Floats(x.begin(), x.begin() + width), width, true);
  check(
      "add_clipped from events",
      [&](float* w) {
        Floats other = start;
        cpu::add_clipped(std::array{other.data(), w}, 1, sparse.events[0], 2, 0, 0.5);
      },
      clipped);
  for (const bool euclidean : {false, true}) {
    check(
        "normalize_columns", [&](float* w) { cpu::normalize_columns(w, 1, width, 3, euclidean); },
        [](float w, float) { return w == 0 ? 0 : std::copysign(3.0F, w); });
  }
  const Floats twos(1 + NeuronPass::padding, 2);
  check(
      "affine", [&](float* w) { cpu::affine(x.data(), 1, width, twos.data(), twos.data(), 1, w); },
      [](float, float in) { return 2 * in + 2; });

  Floats faulty = start;
  const auto is_finite = [&] { return static_cast<float>(cpu::all_finite(faulty.data(), width)); };
  Floats answers{is_finite()};
  for (const float fault : {NAN, INFINITY}) {
    faulty.back() = fault;
    answers.push_back(is_finite());
  }
  expect("all_finite", answers, {1, 0, 0});

  Floats tiny(width, 0x1p-126F);
  cpu::scale(tiny.data(), width, 0.5);
  expect("a denormal result", tiny, Floats(width));
}

void check_sampling(int64_t width) {
  const cpu::Draws draws{{0x123456789}, 5, 9, 40, 1};
  Floats rates(width), wanted;
  for (float& rate : rates) rate = static_cast<float>(dice() % 1000) / 900;
  for (int64_t step = draws.first_step; step < draws.first_step + draws.steps; ++step) {
    for (int64_t n = 0; n < width; ++n) {
      wanted.push_back(
          draws.random.trials(draws.first_sample, n, step / 16, rates[n]) >> step % 16 & 1);
    }
  }
  Lists spikes(draws.steps, width, false);
  cpu::bernoulli(draws, Lists(rates, width, true).events, true, 1, width, spikes.events);
  expect("bernoulli", spikes.dense(), wanted);
  Floats quick(wanted.size());
  cpu::draw(draws, cpu::Distribution::normal, width, wanted.data());
  cpu::draw_normal_quickly(draws, width, quick.data());
  expect("draw_normal_quickly", quick, wanted, 1e-5);
}

// A pass over `inputs` from the state 0, by neurons that share their parameters.
struct Population {
  static constexpr int64_t kSteps = 6, kBatch = 2;

  Population(int64_t width, const Floats& parameters)
      : size(kBatch * width),
        inputs(numbers(kSteps * size)),
        state(2 * size),
        spikes(kSteps * kBatch, width, false) {
    pass.steps = kSteps, pass.batch = kBatch, pass.width = width;
    for (const float value : parameters) tables.emplace_back(1 + NeuronPass::padding, value);
    for (size_t k = 0; k < tables.size(); ++k) pass.parameters[k] = {tables[k].data()};
    pass.state[0] = state.data(), pass.state[1] = &state[size];
    pass.inputs[0] = {inputs.data(), size};
    pass.spikes = spikes.events;
  }

  int64_t size;
  Floats inputs, state;
  Lists spikes;
  std::vector<Floats> tables;
  NeuronPass pass;
};

// v <- v / 2 + input, which fires above 1/2 and is then reset to 0.
void check_lif(int64_t width) {
  Population lif(width, {0.5, 0, 1, 0.5, 0});
  const size_t all = lif.inputs.size();
  const Floats g_spikes = numbers(std::ssize(lif.inputs));
  Floats charged(all), fired(all), g_in(all), saved(all), got_in(all);
  for (size_t i = 0; i < all; ++i) {
    const bool carries = std::cmp_greater_equal(i, lif.size) && fired[i - lif.size] == 0;
    charged[i] = (carries ? charged[i - lif.size] / 2 : 0) + lif.inputs[i];
    fired[i] = charged[i] > 0.5;
  }
  for (size_t i = all; i-- > 0;) {
    const float later = i + lif.size < all && fired[i] == 0 ? g_in[i + lif.size] / 2 : 0;
    g_in[i] = later + g_spikes[i] / (1 + (charged[i] - 0.5F) * (charged[i] - 0.5F));
  }
  lif.pass.saved = saved.data(), lif.pass.slots = 1;
  FusedKernel<models::LIF>::forward({}, lif.pass);
  expect("LIF's spikes", lif.spikes.dense(), fired);
  expect("LIF's potential", saved, charged);
  std::ranges::fill(lif.state, 0.0F);
  lif.pass.output_gradient = {g_spikes.data(), lif.size};
  lif.pass.input_gradients[0] = got_in.data();
  FusedKernel<models::LIF>::backward({}, lif.pass);
  expect("LIF's gradient", got_in, g_in, 1e-5);
}

// With these parameters v <- v + (exp(v) - v + input) / 16, and it never fires.
void check_exponential(int64_t width) {
  using Model = models::AdEx;
  Floats parameters(Model::parameter_count);
  parameters[Model::theta] = 100, parameters[Model::capacitance] = 16;
  for (const int one : {+Model::dt, +Model::g_leak, +Model::slope, +Model::tau_w})
    parameters[one] = 1;
  Population adex(width, parameters);
  Floats wanted(adex.state.size());
  for (size_t i = 0; i < adex.inputs.size(); ++i) {
    float& v = wanted[i % adex.size];
    v += (std::exp(v) - v + adex.inputs[i]) / 16;
  }
  FusedKernel<Model>::forward({}, adex.pass);
  expect("AdEx's state", adex.state, wanted, 1e-5);
}

}  // namespace

int main() {
  cpu::usable_cores() = 3;
  check_places();
  for (const std::string& target : cpu::simd_targets()) {
    cpu::set_simd_target(target);
    for (const int64_t width : {1, 3, 4, 7, 16, 33, 100, 259}) {
      check_lists(width);
      check_pointwise(width);
      check_sampling(width);
      check_lif(width);
      for (const int64_t count : {1, 37, 5000}) check_moments(width, count);
      check_exponential(width);
      for (const bool either : {false, true}) {
        check_gather(width, 1, 1, either);
        check_gather(width, 1, 1, either, 5000);
        check_gather(width, 20, 9, either);
        check_convolution(width, 2, 1, either);
        check_convolution(width, 9, 2, either);
        check_convolution(width, 35, 1, either);
        check_pooling(width, either);
      }
    }
    check_lif(13000);  // which threads divide
  }
  std::cout << checks - failures << " of " << checks << " checks passed\n";
  return failures > 0;
}
