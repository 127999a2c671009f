#pragma once

#include <map>
#include <set>
#include <unordered_map>

#include "snn/core/signal.h"

namespace snn {

class Module;

/// What the backward sweep needs of a forward one: each module leaves a hand-derived step that
/// turns the gradient of its output into those of its input and parameters.
class Tape {
 public:
  /// Whether modules record at present.
  std::function<bool()> recording;

  void record(std::function<void()> backward) { steps_.push_back(std::move(backward)); }

  /// Gradients that `owner` carries from later steps to earlier ones; undefined at first.
  Tensor& adjoint(const void* owner, int64_t key) { return adjoints_[{owner, key}]; }

  /// Whether the state of `owner` depends on something that learns: whether `now` has ever held.
  bool follows(const void* owner, bool now);

  /// Notes that the caller of `module` received `signal` as `tensor`, which it may pass on.
  /// `name` is the output's name in that call.
  void publish(const Module& module, const std::string& name, const SignalPtr& signal,
               const Tensor& tensor);
  /// The signal for an input `[T, B, ...]`, linked to the published one that it is a view of.
  SignalPtr receive(const Tensor& tensor, const Placement& placement);

  /// Gives a gradient to the outputs `name` of the module that was called last, joined in time.
  void seed(const std::string& name, const Tensor& gradient);
  /// Runs the recorded steps in reverse, and clears the tape.
  void sweep();
  void clear();

 private:
  struct Published {
    const Module* module;
    std::string name;
    SignalPtr signal;
    Tensor tensor;
    int64_t version;
    bool used = false;
  };

  void check_connected() const;

  std::vector<std::function<void()>> steps_;
  std::map<std::pair<const void*, int64_t>, Tensor> adjoints_;
  std::set<const void*> followed_;
  std::vector<Published> published_;
  std::unordered_map<const void*, size_t> by_address_;
  std::vector<std::pair<Tensor, int64_t>> inputs_;  // with their versions
};

/// `parameter.grad()`, made as zeros with the parameter's strides if there is none.
Tensor& gradient_of(const Tensor& parameter);

}  // namespace snn
