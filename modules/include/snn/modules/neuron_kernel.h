// Opt-in: compiles neuron models into fused loops for every SIMD target. It needs Highway, and a
// source file of its own, which the CMake function `snn_add_neuron` writes:
//
//     #include "my_model.h"
//     #include <snn/modules/neuron_kernel.h>
//     SNN_COMPILE_NEURON(MyModel);
//
// Highway reads this file once per target, so it has no include guard.

#include "snn/core/simd.h"
#include "snn/modules/derivative.h"
#include "snn/modules/neuron_shares.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "snn/modules/neuron_kernel.h"
#include <hwy/foreach_target.h>

#include "snn/modules/neuron_backward-inl.h"
#include "snn/modules/neuron_forward-inl.h"

#if HWY_ONCE
namespace snn::cpu {

template <class Model>
void run_forward(const Model& model, const NeuronPass& pass) {
  if (pass.midway.probe) {
    const auto probe = SNN_DISPATCH(probe_samples<Model>);
    return parallel_for(pass.batch, pass.width,
                        [&](int64_t begin, int64_t end) { probe(model, pass, begin, end); });
  }
  const auto kernel = SNN_DISPATCH(forward_share<Model>);
  if (pass.serial) return kernel(model, pass, {0, 1, 0, pass.width, pass.spikes.count, 1});
  const auto work = [&](const NeuronShare& share) { kernel(model, pass, share); };
  share_neurons(pass, std::cref(work));
}

template <class Model>
void run_backward(const Model& model, const NeuronPass& pass) {
  if constexpr (Model::saved >= 0 || Model::differentiable) {
    const auto kernel = SNN_DISPATCH(backward_samples<Model>);
    const bool heavy = pass.replays || pass.gradient_reader || pass.before_step;
    const auto work = [&](int64_t begin, int64_t end) { kernel(model, pass, begin, end); };
    share_samples(pass, heavy ? 6 : 1, std::cref(work));
  }
}

}  // namespace snn::cpu

template <class Model>
void snn::FusedKernel<Model>::forward(const Model& model, const NeuronPass& pass) {
  cpu::run_forward(model, pass);
}

template <class Model>
void snn::FusedKernel<Model>::backward(const Model& model, const NeuronPass& pass) {
  cpu::run_backward(model, pass);
}

#define SNN_COMPILE_NEURON(...) template struct snn::FusedKernel<__VA_ARGS__>
#endif
