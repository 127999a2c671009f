#include "snn/learning/bptt.h"

#include "constraints.h"
#include "dotted.h"
#include "internals.h"
#include "lineage.h"

namespace snn {
namespace {

// Whether a parameter of `owner` is meant to learn from the gradient. One with a local rule is not.
bool wants_gradient(const torch::nn::Module& owner, const Tensor& parameter) {
  const auto* spiking = dynamic_cast<const Module*>(&owner);
  if (!spiking) return parameter.requires_grad();
  return !spiking->frozen() && Internals::observers(*spiking).empty() && parameter.numel() > 0;
}

void warn_of_missing_gradients(const torch::nn::Module& module, const std::string& path) {
  for (const auto& item : module.named_parameters(false)) {
    if (item.value().grad().defined() || !wants_gradient(module, item.value())) continue;
    warn_once(concat("'", join_path(path, item.key()),
                     "' gets no gradient, and so stays as it is: ",
                     module.as<Module>()
                         ? "the loss does not depend on it through recorded steps. If that is "
                           "meant, freeze its module"
                         : "BPTT has no backward pass for torch modules. Use snn::Autograd, or a "
                           "spiking module in "
                           "its place or, if that is meant, call set_requires_grad(false) on it"));
  }
  const auto* spiking = module.as<Module>();
  for (const auto& child : module.named_children()) {
    if (spiking && spiking->frozen() && !child.value()->as<Module>()) continue;
    warn_of_missing_gradients(*child.value(), join_path(path, child.key()));
  }
}

}  // namespace

BPTT::BPTT(torch::nn::Module& network, const BPTTOptions& options)
    : tape_(std::make_shared<Tape>()), network_(&network), owner_(network.weak_from_this().lock()) {
  options.validate();
  tape_->recompute_ = options.recompute().value_or(0);
  const auto modules = spiking_modules(network);
  if (modules.empty()) throw Error(network.name(), " holds no spiking module to train");
  for (const auto& [path, module] : modules) {
    if (!Internals::tape_of(*module)) continue;
    throw Error(module->label(), " has a BPTT rule already; destroy that first");
  }
  tape_->recording = [this] { return learning() && network_->is_training() && !tape_->paused_; };
  for (const auto& [path, module] : modules) Internals::set_tape(*module, tape_);
  weights_ = register_weights(network);
}

BPTT::~BPTT() {
  tape_->recording = [] { return false; };
  tape_->retired_ = true;
  tape_->tracked_.clear();
  tape_->clear();
}

void BPTT::backward(const Tensor& gradient) { backward(NamedOutputs{{"", gradient}}); }

void BPTT::backward(const NamedOutputs& gradients) {
  const torch::NoGradGuard no_autograd;
  const Lineage::Pause pause;
  for (const auto& item : gradients) tape_->seed(item.key(), item.value());
  tape_->sweep();
  weights_ = register_weights(*network_);  // members may have been added or replaced
  warn_of_missing_gradients(*network_, "");
}

Description BPTT::describe() const {
  Options options;
  if (tape_->recompute_ > 0) options.recompute(tape_->recompute_);
  return describe_type(typeid(BPTT), options);
}

SNN_REGISTER(rule_types(), BPTT, "BPTT", "backpropagation through time, with surrogate gradients");

}  // namespace snn
