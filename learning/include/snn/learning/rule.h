#pragma once

#include "snn/core/module.h"

namespace snn {

/// A learning rule. It lives outside the network, like an optimiser: it follows its modules through
/// `reset_state()` and `to()`, detaches when destroyed, and is not copied by `clone()`.
class Rule : public Stateful, protected Observer {
 public:
  ~Rule() override;

  /// The rule's own switch. It also learns nothing in a module that is in eval mode.
  void learn(bool on = true) { enabled_ = on; }
  bool enabled() const { return enabled_ != 0; }

  /// The classes `[B]` of the samples that follow, for a rule that is taught.
  virtual void set_target(const Tensor& /*labels*/) {}
  void set_target(int64_t label);

  /// Whether it fills `.grad()` for an optimiser, instead of changing weights itself.
  virtual bool fills_gradients() const { return false; }
  /// Takes the gradient of the loss by the outputs `[T, B, ...]` since the last call.
  virtual void backward(const Tensor& /*gradient*/) {}

 protected:
  Rule();
  /// Attaches to a module, and keeps it alive.
  void follow(Module& module);
  void was_reset(Module& module) override;
  void was_moved(Module& module) override;

 private:
  int64_t enabled_ = 1;
  std::vector<std::pair<Module*, std::shared_ptr<torch::nn::Module>>> followed_;
};

/// The rules that descriptions can name. They are built for a network, and an option such as
/// `connection` says where in it they act.
Registry<Rule, torch::nn::Module&>& rule_types();

}  // namespace snn
