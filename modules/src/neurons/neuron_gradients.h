#pragma once

#include "snn/modules/neuron.h"

namespace snn::detail {

/// Whether a model's loops are the library's, which know all of a `NeuronPass`. A `Dynamics` that
/// was written by hand gets only plain rows.
inline bool has_library_kernels(const Dynamics& dynamics) {
  return dynamics.can_launch({device::Queue::host});
}

/// What a population's backward step takes and gives: gradients, of which an undefined one is 0.
struct NeuronGradients {
  /// Of the output, `[T, B, ...]`.
  Tensor output;
  /// Of each state `[B, ...]`: after the last step, and then before the first. They are changed in
  /// place.
  std::vector<Tensor> state;
  /// Which ports' gradients to compute, and those.
  std::vector<bool> wanted;
  std::vector<Tensor> inputs = {};
  /// Sums `[B, ...]` to add to, for the model's parameters whose gradients are wanted.
  std::map<int, Tensor> parameters = {};
  /// Whether the step will not run again, and so may overwrite what it has saved.
  bool last = false;
  /// Instead of `output`, for a step that has said `Internals::read_gradient_once`.
  cpu::RowReader lazy_output = {};

  uint32_t learned() const {
    uint32_t bits = 0;
    for (const auto& [index, sums] : parameters) bits |= 1U << index;
    return bits;
  }
};

/// While it lives, a population hands it the backward step of each call, to be run any number of
/// times. That shows a rule the population's own derivatives, the surrogate's slope among them.
class NeuronHistory {
 public:
  /// Steps are kept while `recording` says so.
  NeuronHistory(NeuronImpl& neurons, std::function<bool()> recording);
  NeuronHistory(const NeuronHistory&) = delete;
  NeuronHistory& operator=(const NeuronHistory&) = delete;
  ~NeuronHistory() { neurons_->history_ = nullptr; }

  static bool has_backward_pass(const NeuronImpl& neurons) { return neurons.has_backward_pass(); }

  bool recording() const { return recording_(); }
  void add(int64_t steps, NeuronBackward backward);
  void clear();

  int64_t steps() const { return steps_; }
  size_t state_count() const { return neurons_->dynamics_->states.size(); }
  /// One of the model's parameters, ready to broadcast over the neurons.
  const Tensor& parameter(size_t index) const { return neurons_->constants_[index]; }
  /// Goes back through all the steps.
  void sweep(NeuronGradients& gradients) const;

 private:
  NeuronImpl* neurons_;
  std::function<bool()> recording_;
  std::vector<std::pair<int64_t, NeuronBackward>> calls_;
  int64_t steps_ = 0;
};

}  // namespace snn::detail
