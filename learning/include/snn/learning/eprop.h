// Opt-in: snn/all.h has this header, and snn/snn.h does not.
#pragma once

#include "snn/learning/rule.h"

namespace snn {

struct EPropOptions : Options<EPropOptions> {
  Option<std::string> feedback{
      this, "feedback", "symmetric",
      "what carries the readout's error to the neurons: the transpose of its "
      "weights, or a fixed random matrix",
      one_of({"symmetric", "random"})};
};

/// E-prop (Bellec et al. 2020). Each synapse keeps an eligibility trace of how it has moved its own
/// target, and the gradient is that trace times the error which the readout sends back. It equals
/// BPTT's with the paths through other neurons cut, reaches back to the start of the sample, and
/// needs memory only for the traces and the steps of one call:
///
///     for (const Tensor& x : steps) rule.backward(gradient_of_loss(net->forward(x)));
///
/// It trains the dense connections of a network that ends in an `LI`, into any neurons that have a
/// backward pass. All other parameters must be frozen.
class EProp : public Rule {
 public:
  using Options = EPropOptions;

  explicit EProp(torch::nn::Module& network, const EPropOptions& given = {});
  template <class Impl>
  explicit EProp(const torch::nn::ModuleHolder<Impl>& network, const EPropOptions& given = {})
      : EProp(*network.ptr(), given) {}
  ~EProp() override;

  /// Adds to `.grad()`. `gradient` is that of the loss with respect to the output of the last call:
  /// `[T, B, C]`, or `[B, C]` for one step. A call without a target needs no `backward`.
  void backward(const Tensor& gradient);
  /// The same, with further gradients for the spikes of populations, such as a rate penalty's.
  void backward(const NamedOutputs& gradients);

  bool fills_gradients() const override { return true; }
  void learn(Lesson& lesson) override { backward(lesson.gradients()); }
  Description describe() const override { return describe_type(typeid(EProp), options); }

  const EPropOptions options;

 private:
  struct Parts;

  void stepped(Module& module, const SignalPtr& output) override;
  void was_planned(Module& module, c10::ArrayRef<Module*> sources) override;
  void was_divided(Module& module) override;

  std::shared_ptr<torch::nn::Module> owner_;  // null unless a shared pointer owns the network
  std::unique_ptr<Parts> parts_;
};

}  // namespace snn
