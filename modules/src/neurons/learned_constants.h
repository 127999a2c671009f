#pragma once

#include <list>

#include "snn/modules/neuron.h"

namespace snn::detail {

/// The chain rule from the numbers that a model's equations take to the parameters that are
/// learned, at one set of their values.
class ConstantChain {
 public:
  /// d number / d parameter, for each neuron that has them.
  struct Term {
    Tensor parameter;
    Shape spread;  // the parameter's shape, as it broadcasts over the population
    bool initial;  // the number is a state at the start of a sample, else a parameter of the model
    int index;
    Tensor slope;
  };
  std::vector<Term> terms;

  /// Where backward steps add up the gradients of the model's parameters, for each sample.
  std::map<int, Tensor> sums(Tape& tape, const Signal& output) const;
  /// Takes the gradients of the initial states. `drawn` is the share of v that was random, if any.
  void add_initial(Tape& tape, const std::vector<Tensor>& gradients, const Tensor& drawn) const;
  /// Adds to `.grad()`, once the sweep has passed all those steps.
  void finish(Tape& tape) const;

 private:
  static int64_t key_of(const Term& term) { return term.initial ? -1 - term.index : term.index; }
};

/// The options of a population that are learned, as snn/modules/learn.h describes.
class LearnedConstants {
 public:
  /// Registers their parameters in `owner`.
  LearnedConstants(NeuronImpl& owner, DynamicsMaker make);

  bool has(const std::string& option) const;
  std::map<std::string, Values> values();
  /// Brings the parameters back into their ranges.
  void project();
  /// Says that other options, the step length or the placement have changed.
  void outdate() { limits_known_ = current_ = false; }
  /// The model for the parameters as they are, or null if it is as it was.
  std::shared_ptr<Dynamics> follow_parameters();
  /// The chain rule for a call's backward step. The first use on a tape records its `finish`.
  std::shared_ptr<const ConstantChain> record(Tape& tape);
  /// Computes that ahead of the steps, which on a GPU must not wait for it.
  void prepare_chain();

 private:
  enum class Through : uint8_t { value, range, sigmoid, exp };

  struct Constant {
    std::string option;
    Allowed allowed;
    Through through = Through::value;
    double min = 0, max = 0;               // as they were given, or else allowed
    double low = 0, high = 0;              // within those, where the model is valid too
    double start_low = 0, start_high = 0;  // values that it is known to be valid at
    Shape spread = {};
    Tensor parameter = {};
    std::pair<const void*, int64_t> version = {};
    Tensor read = {}, value = {};  // the parameter as it last was, and the option's value for it

    Tensor value_of(const Tensor& p) const;
    Tensor parameter_of(const Tensor& v) const;
    /// d value / d parameter
    Tensor slope() const;
  };

  void add(const LearnOptions& entry, Constant& constant);
  Shape spread_of(const LearnOptions& entry, const Tensor& start) const;
  std::shared_ptr<Dynamics> model_with(const Constant* changed, const Tensor& value,
                                       double dt) const;
  std::vector<ConstantChain::Term> terms_of(const Constant& constant) const;
  void find_limits();
  void read_parameters();

  NeuronImpl* owner_;
  DynamicsMaker make_;
  std::list<Constant> constants_;  // the owner watches their parameters, which must not move
  bool limits_known_ = false, current_ = false;
  std::shared_ptr<ConstantChain> chain_;
};

}  // namespace snn::detail
