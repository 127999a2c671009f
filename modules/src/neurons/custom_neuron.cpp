#include "snn/modules/custom_neuron.h"

#include "neurons/membrane_probe.h"
#include "neurons/neuron_gradients.h"
#include "tensor_memory.h"

namespace snn::detail {
namespace {

// Only the names of its states: the module computes the steps itself.
class NamedStates final : public Dynamics {
 public:
  explicit NamedStates(std::vector<std::string> names) {
    states = std::move(names);
    ports = {"input"};
    initial.resize(states.size());
  }

  bool can_launch(const device::Queue& /*queue*/) const override { return false; }
  void forward(const NeuronPass& /*pass*/) const override {}
  void backward(const NeuronPass& /*pass*/) const override {}
  TensorValue step(const Firing&, Cell<TensorValue>&, const Midway&) const override { return {}; }
  void step_backward(const Firing&, Cell<TensorValue>&, TensorValue*, TensorValue*,
                     const Midway&) const override {}
};

void expect_like(const Tensor& expected, const Tensor& given, const std::string& what) {
  if (given.defined() && given.sizes() == expected.sizes()) return;
  throw ShapeError(what, " must have the shape ", expected.sizes(), ", but ",
                   given.defined() ? concat("has ", given.sizes()) : "is undefined");
}

}  // namespace

void CustomNeuronBase::define_states(NeuronSettings settings, std::vector<std::string> names,
                                     OptionSet& options) {
  if (names.empty() || names.size() > NeuronPass::most_states) {
    throw Error("a CustomNeuron has 1 to ", NeuronPass::most_states, " states, not ", names.size());
  }
  by_hand_ = true;
  define(std::move(settings), std::make_shared<NamedStates>(std::move(names)), options);
}

NeuronBackward CustomNeuronBase::run_model(Ports inputs, const SignalPtr& output, bool record) {
  activity_.path = "tensor";
  const Tensor like = at::zeros_like(state_[0]);
  const Tensor given = !inputs[0] ? Tensor() : record ? kept(*inputs[0]) : inputs[0]->tensor();
  std::vector<Tensor> state;
  for (size_t k = 0; k < dynamics_->states.size(); ++k) state.push_back(state_[k].clone());
  const Tensor result = empty_rows({output->steps(), output->batch()}, shape_, placement());
  std::vector<Backward> steps;
  for (int64_t t = 0; t < output->steps(); ++t) {
    Step step = advance(given.defined() ? widened(given[t]) : like, state);
    expect_like(like, step.output, "the output of " + label());
    result[t].copy_(step.output);
    if (record && !step.backward) {
      throw Error(label(),
                  " has no backward pass; return one from advance(), or freeze what comes ",
                  "before it");
    }
    if (record) steps.push_back(std::move(step.backward));
  }
  state.resize(dynamics_->states.size());
  for (size_t k = 0; k < state.size(); ++k) {
    expect_like(like, state[k], concat("the state '", dynamics_->states[k], "' of ", label()));
    state_[k].copy_(state[k]);
  }
  if (probe_) probe_->membrane = state[0];
  output->assign(result);
  if (!record) return {};

  return [steps = std::move(steps), like, name = label()](NeuronGradients& g) {
    for (Tensor& gradient : g.state) gradient = gradient.defined() ? gradient : like.clone();
    std::vector<Tensor> g_input(steps.size());
    for (int64_t t = std::ssize(steps) - 1; t >= 0; --t) {
      // A copy, since it may be one of the states' gradients, which the next step may change.
      const Tensor result = steps[t](g.output.defined() ? widened(g.output[t]) : like, g.state);
      expect_like(like, result, "the gradient of the input of " + name);
      g_input[t] = result.clone();
    }
    g.inputs = {at::stack(g_input)};
  };
}

}  // namespace snn::detail
