#pragma once

#include <mutex>
#include <unordered_map>

#include "snn/core/module.h"

namespace snn {

/// Which tensors were computed from a tape's outputs by operations that the tape cannot follow.
///
/// Between calls of spiking modules, and only while a tape holds outputs that need a gradient, it
/// watches this thread's ATen operators through `RecordFunction`. That needs no autograd, and so
/// works under `NoGradGuard` and `InferenceMode`. As in autograd, `detach`, integer results and
/// factories such as `zeros_like` end a lineage.
class Lineage : public std::enable_shared_from_this<Lineage> {
 public:
  struct Origin {
    const Module* producer;  ///< whose output it comes from; null for a tracked input
    std::string operation;   ///< the first that hid the path; empty for the output itself
    bool computed = false;   ///< whether any did more than copy values
    bool reordered = false;  ///< whether any copied them from a strided view
  };

  /// Operators are not watched while one of these lives on the thread.
  class Pause {
   public:
    Pause();
    Pause(const Pause&) = delete;
    Pause& operator=(const Pause&) = delete;
    ~Pause();
  };

  /// Starts to follow an output.
  void start(const Tensor& output, const Module& producer);
  /// The same for a module's state, which has no backward step even as it is.
  void start_state(const Tensor& state, const Module& owner);
  /// The same for an input whose gradient is tracked.
  void start_input(const Tensor& input);
  /// Where the memory of `tensor` comes from, unless it is detached or has no lineage.
  std::optional<Origin> origin_of(const Tensor& tensor) const;
  bool is_detached(const Tensor& tensor) const;
  /// The outputs that a library loss computed `gradient` for, if they are as they were then, with
  /// their version at that time.
  std::optional<std::pair<Tensor, int64_t>> outputs_behind(const Tensor& gradient) const;
  void clear();

  /// Tells this thread's lineages, other than that of `tape`, of a call that they cannot follow.
  static void note_call(const Module& module, const NamedInputs& inputs,
                        const std::vector<Tensor>& outputs, const Tape* tape);
  /// Tells them that a loss has given `gradient` for `outputs`.
  static void note_loss(const Tensor& outputs, const Tensor& gradient);

 private:
  friend class OperatorWatcher;

  // A weak reference keeps an address from being used again, but not the tensor's memory.
  struct Mark {
    c10::weak_intrusive_ptr<c10::StorageImpl> storage;
    Origin origin;
  };
  struct Scored {
    Tensor outputs, gradient;
    int64_t outputs_version, gradient_version;
  };

  bool empty() const;
  void mark(const Tensor& tensor, const Origin& origin);
  void mark_detached(const Tensor& tensor);
  void unmark(const Tensor& tensor);

  mutable std::mutex mutex_;  // a tape may be swept on another thread than it was recorded on
  std::unordered_map<const c10::StorageImpl*, Mark> marks_;
  std::unordered_map<const c10::TensorImpl*,
                     c10::weak_intrusive_ptr<c10::TensorImpl, c10::UndefinedTensorImpl>>
      detached_;
  std::vector<Scored> scored_;
};

}  // namespace snn
