#pragma once

#include "snn/core/module.h"

namespace snn {

/// Turns each call of a spiking module, or of one inside it, into a node of autograd's graph.
///
/// A node owns the backward steps that its call recorded. State passes from call to call outside
/// that graph, so the nodes must all run, last first: each takes a token that the one before gave.
/// Every sample has a tape and a chain of tokens of its own, which live as long as its nodes do.
class Bridge {
 public:
  struct Call;
  struct Gradients;

  explicit Bridge(Module& root);
  Bridge(const Bridge&) = delete;
  Bridge& operator=(const Bridge&) = delete;
  ~Bridge();

  /// The results of `run`, with a `grad_fn` if gradient mode is on.
  std::vector<Tensor> call(const NamedInputs& inputs,
                           const std::function<std::vector<Tensor>()>& run);

  /// The tape passes on each input and each output of the call in progress, in order.
  SignalPtr receive(SignalPtr signal, const Tensor& given);
  void publish(const SignalPtr& signal);

  /// Runs a torch module inside a call, and records a backward step that is autograd's.
  void differentiate(const SignalPtr& input, const SignalPtr& output,
                     const std::function<Tensor(const Tensor&)>& function);

  /// Whether the state of `module` depends on something that learns.
  bool follows(const Module& module) const;

  /// The backward pass of a node: the gradients of its inputs, from those of its outputs.
  static std::vector<Tensor> go_back(Call& call, c10::ArrayRef<Tensor> gradients);

 private:
  void start_tape();
  void retire_tape();

  Module* root_;
  std::shared_ptr<torch::nn::Module> owner_;  // null unless a shared pointer owns the root
  std::vector<std::pair<const Module*, std::shared_ptr<Tape>>> earlier_tapes_;
  std::shared_ptr<Tape> tape_;
  Tensor token_;                          // undefined before the first call of a chain
  std::shared_ptr<Gradients> gradients_;  // of that chain
  Call* current_ = nullptr;
};

}  // namespace snn
