#pragma once

#include "snn/learning/rule.h"

namespace snn {

struct BPTTOptions : Options<BPTTOptions> {
  Optional<int64_t> recompute{this, "recompute", unset,
                              "save memory: of a longer run keep only the state every so many "
                              "steps, and compute the rest again when going back",
                              at_least(1)};
};

/// Backpropagation through time, by a hand-derived reverse sweep with no autograd. While it is
/// enabled and the network is in training mode, every call is recorded until `backward` or
/// `reset_state`. Calling `backward` before a sample ends truncates the gradient there.
///
/// In a module composed by hand, it follows each output into the next spiking module, through views
/// too. Sum several inputs with `Module::step`. A path through any other tensor operation is
/// refused, unless `detach()` says that no gradient is meant to pass; `Autograd` follows those.
class BPTT : public Rule {
 public:
  using Options = BPTTOptions;

  explicit BPTT(torch::nn::Module& network, const BPTTOptions& options = {});
  template <class Impl>
  explicit BPTT(const torch::nn::ModuleHolder<Impl>& network, const BPTTOptions& options = {})
      : BPTT(*network.ptr(), options) {}
  ~BPTT() override;

  /// Makes the next `backward` add to `input.grad()` too. Call it before the network gets that
  /// tensor, or its steps.
  void track(const Tensor& input) { tape_->track(input); }

  /// Adds to `.grad()`. `gradient` is that of the loss with respect to the outputs of the module
  /// that was called last.
  void backward(const Tensor& gradient);
  /// The same for several named outputs of the last `run`.
  void backward(const NamedOutputs& gradients);

  bool fills_gradients() const override { return true; }
  void learn(Lesson& lesson) override { backward(lesson.gradients()); }
  Description describe() const override;

 private:
  std::shared_ptr<Tape> tape_;
  torch::nn::Module* network_;
  std::shared_ptr<torch::nn::Module> owner_;    // null unless a shared pointer owns the network
  std::vector<std::shared_ptr<void>> weights_;  // registered, so that optimisers follow them
};

}  // namespace snn
