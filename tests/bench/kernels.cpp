// The SIMD kernels at the sizes of the workloads, and the limits of this machine that they meet.
// Bytes are those of the weights or the state that a kernel loads.
#include <benchmark/benchmark.h>
#include <torch/types.h>

#include "cpu/convolution.h"
#include "cpu/gather.h"
#include "cpu/product.h"
#include "snn/modules/encoders.h"
#include "snn/modules/neurons.h"

namespace {

using benchmark::State;
using snn::Tensor;

using Line = int32_t __attribute__((vector_size(64)));

#ifdef __x86_64__
__attribute__((target_clones("avx512f", "avx2", "default")))
#endif
int32_t
load_all(const Line* lines, int64_t count) {
  Line a{}, b{};
  for (int64_t i = 0; i < count; i += 4) {
    a |= lines[i] | lines[i + 1];
    b |= lines[i + 2] | lines[i + 3];
  }
  return (a | b)[0];
}

// Each thread reads so many KiB of its own, again and again.
void load_bandwidth(State& state) {
  const int64_t threads = snn::cpu::thread_count(), lines = 16 * state.range(0),
                repeats = 1 + (1 << 20) / lines;
  const Tensor memory = torch::zeros({threads, 16 * lines});
  while (state.KeepRunning()) {
    snn::cpu::share_work(threads, 1, [&](int64_t thread, int64_t) {
      for (int64_t k = 0; k < repeats; ++k) {
        benchmark::DoNotOptimize(
            load_all(static_cast<const Line*>(memory.const_data_ptr()) + thread * lines, lines));
      }
    });
  }
  state.SetBytesProcessed(state.iterations() * repeats * memory.numel() * 4);
}

using Numbers = float __attribute__((vector_size(64)));
constexpr int kChains = 12;  // enough to hide the latency

#ifdef __x86_64__
__attribute__((target_clones("avx512f", "fma", "default")))
#endif
float
multiply_all(float factor, int64_t count) {
  Numbers sums[kChains];
  for (int k = 0; k < kChains; ++k) sums[k] = Numbers{} + static_cast<float>(k);
  for (int64_t i = 0; i < count; ++i) {
#pragma GCC unroll 12
    for (Numbers& sum : sums) sum = sum * factor + factor;
  }
  for (int k = 1; k < kChains; ++k) sums[0] += sums[k];
  return sums[0][0];
}

// Items are multiply-adds: in registers, and then in a matrix product.
void arithmetic_peak(State& state) {
  constexpr int64_t kCount = 1 << 20;
  const int64_t threads = snn::cpu::thread_count();
  while (state.KeepRunning()) {
    snn::cpu::share_work(threads, 1, [&](int64_t thread, int64_t) {
      benchmark::DoNotOptimize(multiply_all(0.5F + 0.01F * static_cast<float>(thread), kCount));
    });
  }
  state.SetItemsProcessed(state.iterations() * threads * kCount * kChains * 16);
}

// Rows, depth, width.
void product(State& state) {
  const int64_t rows = state.range(0), depth = state.range(1), width = state.range(2);
  const Tensor a = torch::rand({rows, depth}), b = torch::rand({depth, width}),
               c = torch::empty({rows, width});
  const snn::cpu::PackedMatrix packed({b.const_data_ptr<float>(), width}, depth, width);
  while (state.KeepRunning()) {
    snn::cpu::multiply({a.const_data_ptr<float>(), depth}, packed.strips(), rows,
                       c.mutable_data_ptr<float>());
  }
  state.SetItemsProcessed(state.iterations() * rows * depth * width);
}

snn::Signal spikes(const snn::Shape& sizes, int64_t percent) {
  return {(100 * torch::rand(sizes) < percent).to(at::kFloat), snn::Placement()};
}

// Rows, sources, targets, % firing.
template <bool kTransposed>
void gather(State& state) {
  const int64_t rows = state.range(0), sources = state.range(1), targets = state.range(2);
  snn::Signal input = spikes({1, rows, sources}, state.range(3));
  const snn::cpu::SparseRows events{input.events(), 1, rows, sources, input.activity(), true};
  const Tensor weights = torch::zeros({sources, targets}), currents = torch::zeros({rows, targets});
  auto *const w = weights.mutable_data_ptr<float>(), *const i = currents.mutable_data_ptr<float>();
  while (state.KeepRunning()) {
    kTransposed ? snn::cpu::gather_transposed(events, i, targets, w)
                : snn::cpu::gather(events, w, nullptr, targets, i);
  }
  state.SetBytesProcessed(state.iterations() * events.total * targets * 4);
}

// Images, channels, side, filters, kernel, stride, % firing.
void convolve(State& state) {
  const int64_t rows = state.range(0), channels = state.range(1), side = state.range(2),
                kernel = state.range(4), stride = state.range(5);
  const snn::cpu::Sweep sweep(side, (side - kernel) / stride + 1, kernel, stride, 0, 1);
  const snn::cpu::Convolution shape{sweep, sweep, channels, state.range(3), 1};
  snn::Signal input = spikes({1, rows, channels, side, side}, state.range(6));
  const Tensor weights = torch::zeros(shape.weights()), out = torch::zeros({rows, shape.outputs()});
  int64_t operations = 0;
  while (state.KeepRunning()) {
    operations +=
        snn::cpu::convolve(shape, {input.events(), rows, input.activity()},
                           weights.const_data_ptr<float>(), nullptr, out.mutable_data_ptr<float>());
  }
  state.SetBytesProcessed(4 * operations);
}

// The gradient of the weights of 64C3 on 32 images of 32 by 32, at 22% firing.
void correlate(State& state) {
  const snn::cpu::Sweep sweep(34, 32, 3, 1, 0, 1);
  const snn::cpu::Convolution shape{sweep, sweep, 64, 64, 1};
  snn::Signal input = spikes({1, 32, 64, 34, 34}, 22);
  const Tensor weights = torch::zeros(shape.weights()), g = torch::zeros(shape.outputs());
  while (state.KeepRunning()) {
    snn::cpu::convolve_gradient(
        shape, {input.events(), 32, input.activity()}, true,
        [&](int64_t /*row*/) { return g.const_data_ptr<float>(); },
        weights.mutable_data_ptr<float>(), nullptr);
  }
  state.SetBytesProcessed(state.iterations() * input.activity() * 9 * 64 * 4);
}

// Steps, batch, neurons. Items are steps of one neuron.
template <class Holder>
void steps(State& state) {
  Holder module{typename Holder::Impl::Options()};
  const Tensor input = 0.2 * torch::rand({state.range(1), state.range(2)});
  while (state.KeepRunning()) module->run({{"", input}}, {}, state.range(0));
  state.SetItemsProcessed(state.iterations() * state.range(0) * input.numel());
}

BENCHMARK(load_bandwidth)->Arg(16)->Arg(400)->Arg(4096)->Arg(65536)->UseRealTime();
BENCHMARK(arithmetic_peak)->UseRealTime();
BENCHMARK(product)
    ->Args({6400, 256, 256})
    ->Args({5120, 128, 128})
    ->Args({19440, 32, 48})
    ->UseRealTime();
BENCHMARK(gather<false>)
    ->Args({1920, 2312, 512, 5})
    ->Args({1, 6400, 256, 31})
    ->Args({1, 784, 400, 2})
    ->UseRealTime();
BENCHMARK(gather<true>)->Args({1920, 2312, 512, 5})->UseRealTime();
BENCHMARK(convolve)
    ->Args({32, 2, 34, 16, 5, 1, 5})
    ->Args({32, 16, 15, 32, 5, 1, 4})
    ->Args({32, 32, 15, 16, 5, 1, 25})
    ->Args({32, 64, 34, 64, 3, 1, 22})
    ->Args({1, 128, 11, 256, 3, 2, 21})
    ->UseRealTime();
BENCHMARK(correlate)->UseRealTime();
BENCHMARK(steps<snn::LIF>)->Args({25, 128, 512})->Args({1000, 1, 4000})->UseRealTime();
BENCHMARK(steps<snn::PoissonEncoder>)->Args({25, 128, 784})->UseRealTime();

}  // namespace

BENCHMARK_MAIN();
