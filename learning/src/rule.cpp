#include "snn/learning/rule.h"

#include "constraints.h"

namespace snn {

Rule::Rule() { declare("enabled", enabled_); }

Rule::~Rule() {
  for (auto& [module, owner] : followed_) module->detach(this);
}

void Rule::set_target(int64_t label) { set_target(torch::full({1}, label, torch::kInt64)); }

void Rule::follow(Module& module) {
  if (followed_.empty()) move_declared_state(module.placement());
  followed_.emplace_back(&module, module.weak_from_this().lock());
  module.attach(this);
  if (auto* connection = dynamic_cast<ConnectionLayerImpl*>(&module)) {
    registered_weights_.push_back(register_weight(*connection));
  }
}

void Rule::was_reset(Module& /*module*/) { clear_transient_state(); }

void Rule::was_moved(Module& module) { move_declared_state(module.placement()); }

Registry<Rule, torch::nn::Module&>& rule_types() {
  static Registry<Rule, torch::nn::Module&> registry;
  return registry;
}

}  // namespace snn
