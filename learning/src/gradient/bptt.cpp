#include "snn/learning/bptt.h"

namespace snn {

BPTT::BPTT(torch::nn::Module& network, const BPTTOptions& /*options*/)
    : tape_(std::make_shared<Tape>()), owner_(network.weak_from_this().lock()) {
  for (const auto& [path, module] : spiking_modules(network)) {
    if (module->tape_) throw Error(module->label(), " has a BPTT rule already; destroy that first");
    modules_.push_back(module);
  }
  if (modules_.empty()) throw Error(network.name(), " holds no spiking module to train");
  tape_->recording = [this, &network] { return learning() && network.is_training(); };
  for (Module* module : modules_) {
    follow(*module);
    module->tape_ = tape_;
  }
}

BPTT::~BPTT() {
  tape_->recording = [] { return false; };
  tape_->clear();
  for (Module* module : modules_) module->tape_ = nullptr;
}

void BPTT::backward(const Tensor& gradient) { backward(NamedOutputs{{"", gradient}}); }

void BPTT::backward(const NamedOutputs& gradients) {
  const torch::NoGradGuard no_autograd;
  for (const auto& item : gradients) tape_->seed(item.key(), item.value());
  tape_->sweep();
}

void BPTT::was_reset(Module& /*module*/) { tape_->clear(); }
void BPTT::was_moved(Module& /*module*/) { tape_->clear(); }

Description BPTT::describe() const { return describe_type(typeid(BPTT), Options()); }

SNN_REGISTER(rule_types(), BPTT, "BPTT", "backpropagation through time, with surrogate gradients");

}  // namespace snn
