#pragma once

#include "snn/core/module.h"

namespace snn {

/// The bridge to autograd, for networks with operations of one's own. While it lives, and gradient
/// mode is on, the outputs of the spiking modules inside `network` carry a `grad_fn` that runs
/// their explicit backward steps. Any tensor operation or torch layer may then stand before,
/// between or after them, and `loss.backward()` adds to `.grad()`:
///
///     snn::Autograd bridge(net);
///     net->run(torch::tanh(x)).mean(0).square().sum().backward();
///
/// `backward()` goes through a sample's calls once, and so truncates the gradient of later ones.
/// Meanwhile, parameters that are not frozen require a gradient, and a `BPTT` rule records nothing.
class Autograd {
 public:
  explicit Autograd(torch::nn::Module& network);
  template <class Impl>
  explicit Autograd(const torch::nn::ModuleHolder<Impl>& network) : Autograd(*network.ptr()) {}
  template <class Impl>
  explicit Autograd(const std::shared_ptr<Impl>& network) : Autograd(*network) {}
  Autograd(const Autograd&) = delete;
  Autograd& operator=(const Autograd&) = delete;
  ~Autograd();

 private:
  void attach(torch::nn::Module& module);
  void require_gradients(torch::nn::Module& module, bool frozen);

  std::vector<std::shared_ptr<Bridge>> bridges_;
  std::vector<Tensor> switched_;  // parameters whose `requires_grad` is to be switched back
};

}  // namespace snn
