#pragma once

#include <map>
#include <set>
#include <unordered_map>

#include "snn/core/signal.h"

namespace snn {

class Bridge;
class Executor;
class Lineage;
class Module;

/// What the backward sweep needs of a forward one: each module leaves a hand-derived step that
/// turns the gradient of its output into those of its input and parameters.
class Tape {
 public:
  Tape();

  /// Whether modules record at present.
  std::function<bool()> recording;

  /// Adds a backward step. It should capture the shapes and tensors that it needs by value.
  void record(std::function<void()> backward) { steps_.push_back(std::move(backward)); }
  /// `values`, for a backward step to capture: a copy if they are in memory that the caller owns.
  Tensor keep(const Tensor& values) const;
  /// For a tensor of `owner` that a backward step will read but that is too large to copy: the
  /// sweep is refused if it has been changed by then.
  void expect_unchanged(const Module& owner, const char* name, const Tensor& tensor);

  /// Gradients that `owner` carries from later steps to earlier ones; undefined at first.
  Tensor& adjoint(const void* owner, int64_t key) { return adjoints_[{owner, key}]; }

  /// Whether the state of `owner` depends on something that learns: whether `now` has ever been
  /// true.
  bool follows(const void* owner, bool now);

  /// Notes that the caller of `module` received `signal` as `tensor`, which it may pass on.
  /// `name` is the output's name in that call.
  void publish(const Module& module, const std::string& name, const SignalPtr& signal,
               const Tensor& tensor);
  /// The signal for an input `[T, B, ...]`. If that is a view of a published tensor, its gradient
  /// goes back there. If it was computed from one, a gradient that reaches it is refused.
  SignalPtr receive(const Tensor& tensor, const Placement& placement) {
    return receive(tensor, placement, tensor);
  }

  /// Makes the next sweep add to `input.grad()`, for an input that later calls get, or views of it.
  void track(const Tensor& input);

  /// Gives a gradient to the outputs `name` of the module that was called last, joined in time.
  void seed(const std::string& name, const Tensor& gradient);
  /// Runs the recorded steps in reverse, and clears the tape.
  void sweep();
  void clear();

 private:
  friend class BPTT;
  friend Bridge;
  friend Executor;
  friend Lineage;
  friend Module;
  friend struct Internals;
  friend Tensor& gradient_of(const Tensor& parameter);

  struct Published {
    const Module* module;
    std::string name;
    SignalPtr signal;
    Tensor tensor;
    int64_t version;
    bool used = false;
  };
  // What a module has done since the tape was cleared.
  struct History {
    std::shared_ptr<const torch::nn::Module> alive;  // null unless a shared pointer owns it
    int64_t steps = 0, next_step = 0;
    bool carries_gradient = false;  // from step to step
  };
  struct Tracked {
    Tensor input;
    Tensor sums = {};  // of its gradient, laid out like its whole storage
    bool received = false;
  };
  struct Expected {
    const Module* owner;
    const char* name;
    Tensor tensor;
    c10::Storage storage;
    int64_t version;
  };

  SignalPtr receive(const Tensor& steps, const Placement& placement, const Tensor& given);
  SignalPtr own_input(const Tensor& steps, const Placement& placement);
  void link_view(const SignalPtr& view, const Tensor& steps, const Published& origin);
  void link_tracked(const SignalPtr& view, const Tensor& steps, Tracked& tracked);
  void finish_tracked();
  /// Runs backward steps, last first. Each goes as it is done, and with it the memory that it held.
  void unwind(std::vector<std::function<void()>>& steps, torch::Device device);
  /// What follows the last backward step.
  void finish(torch::Device device);
  void refuse_gradient(const SignalPtr& signal, std::string reason);
  void expect_gradient_at_each(const Module& module, std::vector<SignalPtr> inputs,
                               const SignalPtr& output, const std::function<void()>& process);
  void note_call(const Module& module, int64_t steps, bool carries_gradient);
  void pause_if_unused();
  /// Clears the tape if `module`, whose state is being reset or moved, has run on it.
  void forget(const Module& module);
  void check_loss_outputs(const std::vector<Published*>& outputs, const Tensor& gradient) const;
  void check_unchanged() const;
  void check_connected() const;
  bool retired() const { return retired_; }
  const Lineage& lineage() const { return *lineage_; }

  std::vector<std::function<void()>> steps_, last_steps_;
  std::map<std::pair<const void*, int64_t>, Tensor> adjoints_;
  std::set<const void*> followed_;
  std::vector<Published> published_;
  std::map<const void*, size_t> by_storage_;
  std::multimap<const void*, std::pair<Tensor, int64_t>> inputs_;  // by storage, with versions
  std::map<const void*, Tracked> tracked_;                         // by storage
  std::map<const void*, Expected> expected_;
  std::map<const Module*, History> histories_;
  std::map<const void*, std::pair<Tensor, Tensor>> wide_gradients_;  // parameter, float32 sum
  std::shared_ptr<Lineage> lineage_;
  Bridge* bridge_ = nullptr;         // set while autograd decides when its steps run
  bool sealed_ = false;              // the bridge must start another for the next call
  std::function<bool()> unclaimed_;  // for a rule that a file brought: whether nobody holds it
  int64_t longest_history_ = 0;      // steps
  int64_t recompute_ = 0;            // the steps of a block that is run again in the sweep, or 0
  int64_t threads_ = 0;              // of the network that has run on it
  bool paused_ = false;              // by `pause_if_unused`, until the next reset
  std::string problem_;              // why the sweep would be wrong
  bool deterministic_ = false;       // whether a module that is exact on a device has run on it
  bool swept_ = false;               // ever
  bool warned_ = false;              // of its length
  bool retired_ = false;             // its rule is gone
};

/// `parameter.grad()`, made as zeros with the parameter's strides if there is none. During a sweep,
/// a 16-bit parameter gets a float32 sum instead, which is added to `grad()` at the end.
Tensor& gradient_of(const Tensor& parameter);

}  // namespace snn
