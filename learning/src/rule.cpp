#include "snn/learning/rule.h"

#include "attached_rules.h"
#include "constraints.h"
#include "internals.h"

namespace snn {
namespace {

// A rule is an observer only in private, so no cast leads back to it.
struct LiveRules {
  std::mutex mutex;
  std::map<const Observer*, const Rule*> by_observer;
};

LiveRules& live_rules() {
  static auto* const all = new LiveRules;  // a rule may be destroyed at exit
  return *all;
}

}  // namespace

std::vector<const Rule*> rules_of(const Module& module) {
  auto& [mutex, by_observer] = live_rules();
  const std::scoped_lock lock(mutex);
  std::vector<const Rule*> rules;
  for (const Observer* observer : Internals::observers(module)) {
    if (by_observer.contains(observer)) rules.push_back(by_observer[observer]);
  }
  return rules;
}

Rule::Rule() {
  declare("enabled", enabled_);
  const std::scoped_lock lock(live_rules().mutex);
  live_rules().by_observer[this] = this;
}

Rule::~Rule() {
  for (auto& [module, owner] : followed_) module->detach(this);
  const std::scoped_lock lock(live_rules().mutex);
  live_rules().by_observer.erase(this);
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
