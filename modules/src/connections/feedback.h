#pragma once

#include "cpu/product.h"
#include "snn/modules/connection.h"

namespace snn::detail {

/// One call of a population with a dense connection to itself, as in most recurrent networks.
/// Samples do not meet there, so each thread takes its own through all the steps, forward and back,
/// within the population's kernel. Only the first and last `delay` steps pass through the delay
/// line.
class Feedback : public std::enable_shared_from_this<Feedback> {
 public:
  /// Hands `link` to the population for its next call, if both are of a kind that allows it.
  static bool attach(ConnectionLayerImpl& link, Module& population, int64_t steps);

  Feedback(ConnectionLayerImpl& link, NeuronImpl& cells) : link_(link), cells_(cells) {}

  /// Takes the place of the population's `process`.
  void process(Ports inputs, SignalPtr& output);
  /// What the kernel calls before a step. Going back, that gives `pass` its output's gradient.
  NeuronPass::StepHook forward_hook(const NeuronPass& pass);
  NeuronPass::StepHook backward_hook(NeuronPass& pass);

 private:
  void record(Tape& tape, const SignalPtr& drive, const SignalPtr& currents);
  const cpu::PackedMatrix& transposed();

  ConnectionLayerImpl& link_;
  NeuronImpl& cells_;
  int64_t delay_ = link_.max_delay(), width_ = link_.weight.size(0);
  Tensor weight_ = link_.weight;
  std::shared_ptr<const cpu::PackedMatrix> transposed_;
  std::vector<SignalPtr> received_, sent_;  // the steps that pass through the delay line

  // Going forward:
  NeuronPass::Rows drive_;
  SignalPtr arrivals_;
  float* currents_ = nullptr;
};

}  // namespace snn::detail
