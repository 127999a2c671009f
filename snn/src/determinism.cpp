#include "determinism.h"

#include <ATen/Parallel.h>

#include <torch/types.h>

namespace snn {
namespace {

struct CudnnSettings {
  bool deterministic, benchmark;
  at::Float32Precision convolutions, recurrences;

  static CudnnSettings present() {
    const at::Context& context = at::globalContext();
    return {context.deterministicCuDNN(), context.benchmarkCuDNN(),
            context.rawFloat32Precision(at::Float32Backend::CUDA, at::Float32Op::CONV),
            context.rawFloat32Precision(at::Float32Backend::CUDA, at::Float32Op::RNN)};
  }

  void apply() const {
    at::Context& context = at::globalContext();
    context.setDeterministicCuDNN(deterministic);
    context.setBenchmarkCuDNN(benchmark);
    context.setFloat32Precision(at::Float32Backend::CUDA, at::Float32Op::CONV, convolutions);
    context.setFloat32Precision(at::Float32Backend::CUDA, at::Float32Op::RNN, recurrences);
  }
};

std::mutex cudnn_mutex;
int64_t deterministic_scopes = 0;
CudnnSettings users_settings;

}  // namespace

void DeterministicOperators::begin() {
  const std::scoped_lock lock(cudnn_mutex);
  full_precision_.emplace();
  if (deterministic_scopes++ > 0) return;
  users_settings = CudnnSettings::present();
  CudnnSettings{true, false, at::Float32Precision::IEEE, at::Float32Precision::IEEE}.apply();
}

void DeterministicOperators::end() {
  const std::scoped_lock lock(cudnn_mutex);
  if (--deterministic_scopes == 0) users_settings.apply();
}

// Operators stay on their thread inside a parallel region, whose first part is the caller's.
void in_fixed_order(bool exact, const std::function<void()>& work) {
  if (!exact) return work();
  at::parallel_for(0, 2, 1, [&](int64_t begin, int64_t /*end*/) {
    if (begin == 0) work();
  });
}

Tensor add_at(const Tensor& sums, int64_t axis, const Tensor& index, const Tensor& terms,
              bool in_order) {
  if (!in_order) return sums.index_add_(axis, index, terms);
  sums.movedim(axis, 0).index_put_({index.to(at::kLong)}, terms.movedim(axis, 0),
                                   /*accumulate=*/true);
  return sums;
}

}  // namespace snn
