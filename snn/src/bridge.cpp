#include "bridge.h"

#include <c10/util/ScopeExit.h>
#include <torch/csrc/autograd/autograd.h>
#include <torch/csrc/autograd/custom_function.h>

#include "internals.h"
#include "snn/core/autograd.h"

namespace snn {

// The backward steps add to `.grad()`. While they run, these sums stand in for that, and the first
// node of the chain hands them to autograd. So hooks, `autograd::grad` and `requires_grad` work.
struct Bridge::Gradients {
  std::vector<Tensor> parameters, sums;

  explicit Gradients(Module& root) {
    std::set<const void*> seen;
    for_each_spiking(root, [&](const Module& module) {
      for (const Tensor& parameter : module.parameters(false)) {
        if (seen.insert(parameter.unsafeGetTensorImpl()).second) parameters.push_back(parameter);
      }
    });
    sums.resize(parameters.size());
  }

  void swap() {
    for (size_t k = 0; k < sums.size(); ++k) std::swap(parameters[k].mutable_grad(), sums[k]);
  }
};

struct Bridge::Call : torch::CustomClassHolder {
  std::shared_ptr<Tape> tape;
  std::vector<std::function<void()>> steps;
  std::vector<SignalPtr> inputs, outputs;
  std::vector<Shape> input_sizes;
  std::vector<Tensor> results;           // until the node has them
  std::shared_ptr<Gradients> gradients;  // of its chain; null inside another call
  bool first = false;                    // of its tape, and so the last to go back
  bool done = false;
};

namespace {

using torch::autograd::AutogradContext;
using torch::autograd::variable_list;

// Its inputs and its outputs are the call's, and then a token. The first of a chain also takes the
// parameters, before the token.
struct SpikingCall : torch::autograd::Function<SpikingCall> {
  static variable_list forward(AutogradContext* context,
                               const c10::intrusive_ptr<Bridge::Call>& call,
                               at::TensorList /*inputs*/) {
    context->saved_data["call"] = c10::IValue::make_capsule(call);
    context->set_materialize_grads(false);
    variable_list outputs = std::exchange(call->results, {}), constant;
    for (size_t k = 0; k < outputs.size(); ++k) {
      if (!call->outputs[k]->needs_gradient) constant.push_back(outputs[k]);
    }
    context->mark_non_differentiable(constant);
    outputs.push_back(at::zeros({}));
    return outputs;
  }

  static variable_list backward(AutogradContext* context, const variable_list& gradients) {
    auto& call = static_cast<Bridge::Call&>(*context->saved_data["call"].toCapsule());
    variable_list all = Bridge::go_back(call, gradients);
    all.emplace(all.begin());  // for `call`
    all.emplace_back();        // for the token
    return all;
  }
};

}  // namespace

Bridge::Bridge(Module& root) : root_(&root), owner_(root.weak_from_this().lock()) {
  for_each_spiking(root, [&](Module& module) {
    if (Internals::bridge_of(module)) {
      throw Error(module.label(), " is under an snn::Autograd already; one serves for all calls");
    }
    earlier_tapes_.emplace_back(&module, Internals::tape_of(module));
  });
  start_tape();
}

Bridge::~Bridge() {
  retire_tape();
  const std::map earlier(earlier_tapes_.begin(), earlier_tapes_.end());
  for_each_spiking(*root_, [&](Module& module) {
    const auto found = earlier.find(&module);
    Internals::set_tape(module, found == earlier.end() ? nullptr : found->second);
  });
}

void Bridge::retire_tape() {
  tape_->recording = [] { return false; };
  tape_->retired_ = true;
  tape_->bridge_ = nullptr;
}

void Bridge::start_tape() {
  if (tape_) {
    for (const auto& [module, history] : tape_->histories_) {
      if (tape_->swept_ || !history.carries_gradient || module->clock().step == 0) continue;
      warn_once(concat(module->label(), " kept its state while another part of its network was ",
                       "reset or moved, but no gradient passes back across that; reset the whole ",
                       "network, or keep the two in separate networks"));
    }
    retire_tape();
  }
  tape_ = std::make_shared<Tape>();
  tape_->recording = [this] { return current_ != nullptr; };
  tape_->bridge_ = this;
  token_.reset();
  for_each_spiking(*root_, [&](Module& module) { Internals::set_tape(module, tape_); });
}

std::vector<Tensor> Bridge::call(const NamedInputs& inputs,
                                 const std::function<std::vector<Tensor>()>& run) {
  if (tape_->sealed_ && !current_) start_tape();
  Call* const outer = std::exchange(current_, nullptr);
  const auto restore = c10::make_scope_exit([&] { current_ = outer; });
  if (!at::GradMode::is_enabled()) return run();

  const auto call = c10::make_intrusive<Call>();
  call->tape = tape_;
  call->first = !outer && !token_.defined();
  if (call->first) gradients_ = std::make_shared<Gradients>(*root_);
  if (!outer) call->gradients = gradients_;
  current_ = call.get();
  auto& steps = tape_->steps_;
  const auto before = std::ssize(steps);
  try {
    call->results = run();
  } catch (...) {
    steps.resize(std::min<size_t>(steps.size(), before));
    throw;
  }
  call->steps.assign(std::make_move_iterator(steps.begin() + before),
                     std::make_move_iterator(steps.end()));
  steps.resize(before);

  variable_list sources;
  for (const auto& [name, input] : inputs) sources.push_back(input);
  if (call->first) std::ranges::copy(gradients_->parameters, std::back_inserter(sources));
  sources.push_back(token_.defined() ? token_ : at::zeros({}).requires_grad_());
  variable_list outputs = SpikingCall::apply(call, at::TensorList(sources));
  token_ = outputs.back();
  outputs.pop_back();
  return outputs;
}

SignalPtr Bridge::receive(SignalPtr signal, const Tensor& given) {
  signal->needs_gradient = given.requires_grad();
  current_->inputs.push_back(signal);
  current_->input_sizes.emplace_back(given.sizes());
  return signal;
}

void Bridge::publish(const SignalPtr& signal) { current_->outputs.push_back(signal); }

bool Bridge::follows(const Module& module) const {
  const auto found = tape_->histories_.find(&module);
  return !tape_->sealed_ && found != tape_->histories_.end() && found->second.carries_gradient;
}

std::vector<Tensor> Bridge::go_back(Call& call, c10::ArrayRef<Tensor> gradients) {
  if (at::GradMode::is_enabled()) {
    throw Error("spiking modules have no second derivative; leave out create_graph");
  }
  if (std::exchange(call.done, true)) {
    throw Error("backward() has been through these calls of spiking modules already; add up the ",
                "losses and call it once, or detach() what is carried on to a later loss");
  }
  Tape& tape = *call.tape;
  tape.sealed_ = true;
  if (!std::exchange(tape.swept_, true)) tape.check_unchanged();
  torch::Device device = torch::kCPU;
  for (size_t k = 0; k < call.outputs.size(); ++k) {
    if (gradients[k].defined()) call.outputs[k]->add_gradient(gradients[k].detach());
    device = call.outputs[k]->placement().device;
  }
  {
    const auto swap = [&] {
      if (call.gradients) call.gradients->swap();
    };
    swap();
    const auto restore = c10::make_scope_exit(swap);
    tape.unwind(call.steps, device);
    if (call.first) {
      tape.finish(device);
      tape.clear();
    }
  }

  std::vector<Tensor> results;
  for (size_t k = 0; k < call.inputs.size(); ++k) {
    const Shape& sizes = call.input_sizes[k];
    Tensor gradient = call.inputs[k]->gradient;
    if (gradient.defined()) {  // the steps of an expanded input share their sum
      gradient = gradient.numel() == sizes.numel() ? gradient.reshape(sizes)
                                                   : (gradient / sizes[0]).expand(sizes);
    }
    results.push_back(gradient);
  }
  if (call.first) std::ranges::move(call.gradients->sums, std::back_inserter(results));
  call.inputs.clear();
  call.outputs.clear();
  return results;
}

// Spiking modules inside the torch module get a chain of their own, whose end is a second root.
void Bridge::differentiate(const SignalPtr& input, const SignalPtr& output,
                           const std::function<Tensor(const Tensor&)>& function) {
  const auto restore = c10::make_scope_exit([this, outer = token_] { token_ = outer; });
  token_.reset();
  const Tensor x = input->tensor().detach().requires_grad_(input->needs_gradient);
  const at::AutoGradMode with_gradients(true);
  const Tensor y = function(x);
  output->assign(y);
  output->needs_gradient = y.requires_grad();
  tape_->record([input, output, x, y, token = token_] {
    variable_list roots, gradients;
    if (output->gradient.defined()) {
      roots.push_back(y);
      gradients.push_back(output->gradient.to(y.scalar_type()));
    }
    if (token.defined()) {
      roots.push_back(token);
      gradients.push_back(at::zeros({}));
    }
    if (!roots.empty()) torch::autograd::backward(roots, gradients);
    if (x.grad().defined()) input->add_gradient(x.grad());
  });
}

Autograd::Autograd(torch::nn::Module& network) {
  attach(network);
  if (bridges_.empty()) throw Error(network.name(), " holds no spiking module to bridge");
  require_gradients(network, false);
}

Autograd::~Autograd() {
  for (const Tensor& parameter : switched_) parameter.set_requires_grad(!parameter.requires_grad());
}

void Autograd::attach(torch::nn::Module& module) {
  if (auto* spiking = dynamic_cast<Module*>(&module)) {
    bridges_.push_back(std::make_shared<Bridge>(*spiking));
    return;
  }
  for (const auto& child : module.children()) attach(*child);
}

// So that the user's own operations on our parameters, such as a penalty, add to their gradients.
void Autograd::require_gradients(torch::nn::Module& module, bool frozen) {
  const auto* spiking = module.as<Module>();
  if (spiking) frozen = spiking->frozen();
  for (const Tensor& parameter : module.parameters(false)) {
    const bool wanted = !frozen && (spiking || parameter.requires_grad());
    if (wanted == parameter.requires_grad() || !parameter.is_floating_point()) continue;
    switched_.push_back(parameter.set_requires_grad(wanted));
  }
  for (const auto& child : module.children()) require_gradients(*child, frozen);
}

}  // namespace snn
