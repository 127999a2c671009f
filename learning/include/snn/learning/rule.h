#pragma once

#include "snn/core/module.h"

namespace snn {

class Optimizer;

/// One training step, as the `Trainer` passes it to each rule.
class Lesson {
 public:
  virtual ~Lesson() = default;
  /// The network's output `[T, B, ...]`. The batch runs once, when first needed.
  virtual const Tensor& output() = 0;
  /// The gradient of the loss with respect to that output.
  virtual const Tensor& gradient() = 0;
  /// That gradient under the name "", and those of the recipe's extra losses under the names of
  /// their outputs.
  virtual NamedOutputs gradients() { return {{"", gradient()}}; }
  /// Runs the batch again from the same state, with the same noise, and returns its loss.
  virtual double replay() = 0;
  /// The optimiser that steps after the rules; null if there is none, or if gradients are clipped.
  virtual Optimizer* optimizer() = 0;
};

/// A learning rule. It lives outside the network, like an optimiser: it follows its modules through
/// `reset_state()` and `to()`, detaches when destroyed, and is not copied by `clone()`.
class Rule : public Stateful, protected Observer {
 public:
  ~Rule() override;

  /// Turns the rule on or off. A rule also learns nothing in a module that is in eval mode.
  void set_learning(bool on) { enabled_ = on; }
  bool learning() const { return enabled_ != 0; }

  /// The classes `[B]` of the samples that follow, for a supervised rule.
  virtual void set_target(const Tensor& /*labels*/) {}
  void set_target(int64_t label);

  /// A description from which `rule_types()` builds it again for `network`.
  virtual Description describe_within(torch::nn::Module& /*network*/) const { return describe(); }

  /// Whether it fills `.grad()` for an optimiser, instead of changing weights itself.
  virtual bool fills_gradients() const { return false; }
  /// Called by the `Trainer` in each training step. A local rule needs nothing here.
  virtual void learn(Lesson& /*lesson*/) {}

 protected:
  Rule();
  /// Attaches to a module, and keeps it alive.
  void follow(Module& module);
  void was_reset(Module& module) override;
  void was_moved(Module& module) override;

 private:
  int64_t enabled_ = 1;
  std::vector<std::pair<Module*, std::shared_ptr<torch::nn::Module>>> followed_;
  std::vector<std::shared_ptr<void>> registered_weights_;
};

/// The rules that descriptions can name. They are built for a network, and an option such as
/// `connection` says where in it they act.
Registry<Rule, torch::nn::Module&>& rule_types();

}  // namespace snn
