// Opt-in: snn/all.h has this header, and snn/snn.h does not.
#pragma once

#include "snn/modules/neuron.h"

namespace snn {

/// The base of a `CustomNeuron`'s options.
template <class Self>
struct CustomNeuronOptions : PopulationOptions<Self> {
  using PopulationOptions<Self>::PopulationOptions;

  typename PopulationOptions<Self>::template Optional<TraceOptions> trace{
      this, "trace", unset, "keep a trace of the spikes"};
};

namespace detail {

class CustomNeuronBase : public NeuronImpl {
 public:
  /// Takes the gradient of a step's output, and those of the states after it. It changes these to
  /// the gradients of the states before it, and returns that of the input. Parameters get theirs by
  /// `gradient_of(parameter).add_(...)`, unless the module is frozen.
  using Backward = std::function<Tensor(const Tensor& g_output, std::vector<Tensor>& g_state)>;

  struct Step {
    Tensor output;
    Backward backward =
        {};  ///< it captures what it needs by value; without one, it cannot be trained
  };

 protected:
  /// One step. All tensors are `[B, ...]`; the states start at zero. Give `state` new tensors, and
  /// do not change the old ones in place.
  virtual Step advance(const Tensor& input, std::vector<Tensor>& state) = 0;

  void define_states(NeuronSettings settings, std::vector<std::string> names, OptionSet& options);

 private:
  NeuronBackward run_model(Ports inputs, const SignalPtr& output, bool record) override;
};

}  // namespace detail

/// A population whose step is tensor operations of one's own, which unlike a `NeuronModel` may
/// couple its neurons. `Layer`, monitors and rules take it as any other. docs/extending.md is the
/// guide.
template <class Derived, class OptionsType>
class CustomNeuron : public Configured<Derived, OptionsType, detail::CustomNeuronBase> {
 public:
  /// `states` are the names of its state variables, of which the first is the membrane's: "v".
  CustomNeuron(const OptionsType& given, std::vector<std::string> states)
      : Configured<Derived, OptionsType, detail::CustomNeuronBase>(given) {
    this->define_states({.shape = given.shape(), .trace = given.trace()}, std::move(states),
                        this->options);
  }

 protected:
  Module::OptionChange option_change(const std::string& option) const override {
    const bool fixed = option == "shape" || option == "trace";
    return fixed ? Module::OptionChange::refused : Module::OptionChange::applies;
  }
};

}  // namespace snn
