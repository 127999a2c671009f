#pragma once

#include "snn/core/module.h"

namespace snn {

/// What clones and checkpoints must carry besides a module's options, mode and declared state.
struct Setup {
  double dt = 1;
  bool own_dt = false, exact = false, interrupted = false;

  bool operator==(const Setup&) const = default;
};

/// The library's own access to the private side of `Module`.
struct Internals {
  /// Applies pending changes throughout `root` and resolves its default delays, so that its state
  /// entries are those that a module built from its description would have.
  static void settle(const torch::nn::Module& root);

  static Setup setup_of(const Module& module);
  static void restore_setup(Module& module, const Setup& setup);
  /// After its state has been loaded, which recorded steps do not lead to.
  static void was_restored(Module& module, bool interrupted) {
    module.interrupted_ = interrupted;
    if (module.tape_) module.tape_->forget(module);
  }
  static void set_frozen(Module& module, bool on) { module.frozen_ = on; }
  static void set_exact(Module& module, bool on) { module.exact_ = on; }
  static void set_threads(Module& module, int64_t threads) { module.threads_ = threads; }
  static Clock& clock(Module& module) { return module.clock_; }
  static void reset_state(Module& module);
  /// `set_dt`, without the warning for a root that has a dt of its own.
  static void offer_dt(torch::nn::Module& root, double dt);
  static int64_t revision(const Module& module) { return module.revision_; }
  /// Outdates every plan that `module` is in.
  static void revise(Module& module) { ++module.revision_; }

  static void apply_changes(const Module& module) { module.apply_changes(); }
  /// The options of a `Configured` module of any type, or null.
  static OptionSet* options_of(Module& module) { return module.watched_options_; }
  /// Makes the present options the applied ones, for a module that has changed its own.
  static void accept_options(Module& module) { module.accept_options(); }
  static void accept_options(Module& module, const std::vector<const AnyOption*>& some);
  /// Likewise for the present shapes of its tensors.
  static void accept_shapes(Module& module) {
    for (const auto& watched : module.watched_tensors_)
      module.watch_tensor(watched.name, *watched.member, watched.how);
  }
  /// The changed options that `reset_parameters` is to apply. It throws if any is refused even so.
  static std::vector<const AnyOption*> options_to_reset(Module& module);

  static const std::vector<Observer*>& observers(const Module& module) { return module.observers_; }
  /// The tape of the BPTT rule that trains `module`, or null.
  static std::shared_ptr<Tape> tape_of(const Module& module);
  static void set_tape(Module& module, std::shared_ptr<Tape> tape) {
    module.tape_ = std::move(tape);
  }
  /// Lets the tape of a loaded network stop recording while `unclaimed` says that nobody uses it.
  static void allow_pausing(const Module& network, std::function<bool()> unclaimed) {
    if (network.tape_) network.tape_->unclaimed_ = std::move(unclaimed);
  }
  /// Adds a step that runs once, after all the others, unless `key` has added one already.
  static void record_last(Tape& tape, const void* key, std::function<void()> step) {
    if (tape.followed_.insert(key).second) tape.last_steps_.push_back(std::move(step));
  }
  /// Tells the tape of `module` that this state of it depends on something that learns.
  static void follow_state(const Module& module, const Tensor& state);
  static bool needs_whole_sequence(const Module& module) { return module.needs_whole_sequence(); }
  static void project_parameters(Module& module) { module.project_parameters(); }
  /// The bridge to autograd that `module` is being run under, or null.
  static Bridge* bridge_of(const Module& module) {
    return module.tape_ ? module.tape_->bridge_ : nullptr;
  }
  static bool reads_rows_once(const Module& module) { return module.reads_rows_once(); }
  static std::shared_ptr<detail::Ranged> ranged(Module& module) { return module.ranged(); }
  static bool is_only_events(const Signal& signal) {
    return signal.has_events_ && !signal.has_data_ && !signal.tensor_.defined();
  }
  static void join(Module& module, bool to_itself) { module.join(to_itself); }
  static void finish_wiring(Module& module) { module.finish_wiring(); }
  /// Whether no user's code can reach its tensors, so that they may be kept in a read-only form.
  static bool sealed(const Module& module) { return module.sealed_; }
  static void seal(Module& module) { module.sealed_ = true; }
  /// Whether a description names a type of the library's own.
  static bool is_built_in(const TypeNames& registry, const Description& description) {
    if (!description.contains("type") || !description["type"].is_string()) return false;
    const auto found = registry.classes_.find(description["type"]);
    return found != registry.classes_.end() && found->second.built_in;
  }
  /// Whether the present step is to count spikes and operations. If not, `activity` will say so.
  static bool counts_activity(Module& module);
  /// Whether it counts them on a GPU. `clear_activity` turns this on.
  static bool& counts_on_gpu(Module& module) { return module.counts_on_gpu_; }
  /// Adds a count that is still on the device to `Activity::operations`.
  static void count_operations(Module& module, const Tensor& count);
  static void count_spikes(Module& module, const Tensor& count) {
    Tensor& total = module.device_spikes_;
    total = total.defined() ? total + count : count;
  }

  /// Makes `signal` a sum that is taken only when it is read, so that its reader can add the terms
  /// itself.
  static void assign_sum(Signal& signal, std::vector<SignalPtr> terms) {
    signal.forget();
    signal.terms_ = std::move(terms);
  }
  /// The terms of such a sum, until it has been taken.
  static const std::vector<SignalPtr>& terms_of(const Signal& signal) { return signal.terms_; }

  /// Says that the writer of `signal` calls `take_gradient`, and reads each row of that once.
  static void read_gradient_once(Signal& signal) { signal.gradient_read_once_ = true; }
  /// Adds to the gradient of a native signal. The rows are computed only as they are read if that
  /// happens once, or if they are `cheap` to compute again and the signal's own rows were lazy.
  static void add_lazy_gradient(Signal& signal, cpu::RowMaker make,
                                bool cheap_and_was_lazy = false);
  /// Takes away the gradient of `signal`, which may be lazy. It is null if it is zero.
  static SignalPtr take_gradient(Signal& signal);
  /// The memory of a signal's rows, for its only reader to write over; undefined if it is needed.
  static Tensor spare_rows(Signal& signal);

  /// Reserves a module for this thread, or throws if it is in a call.
  static void claim(Module& module);
  static bool is_claimed_here(const Module& module) {
    return module.caller_.load() == std::this_thread::get_id();
  }
  static void unclaim(Module& module) {
    module.caller_.store(std::thread::id(), std::memory_order_release);
  }

  /// Keeps other threads from running a network while it is copied, moved, saved or loaded. It
  /// waits for another reservation, and throws if another thread is in a call.
  class Reservation {
   public:
    explicit Reservation(const torch::nn::Module& root);
    Reservation(const Reservation&) = delete;
    Reservation& operator=(const Reservation&) = delete;
    ~Reservation() { release(); }

   private:
    void release();

    std::vector<std::shared_ptr<torch::nn::Module>> alive_;  // a replaced member may go meanwhile
    std::vector<std::unique_lock<std::mutex>> locks_;
    std::vector<Module*> claimed_;
  };
};

/// Calls `visit` with each spiking module inside `root`, parents first.
template <class Visit>
void for_each_spiking(torch::nn::Module& root, const Visit& visit) {
  if (auto* spiking = dynamic_cast<Module*>(&root)) visit(*spiking);
  for (const auto& child : root.children()) for_each_spiking(*child, visit);
}

/// The option of that name, or null.
inline const AnyOption* find_option(const OptionSet& options, std::string_view name) {
  for (const AnyOption* option : options.list()) {
    if (option->name() == name) return option;
  }
  return nullptr;
}

/// Warns if two weights among `entries` are one memory, since a copy would untie them.
void warn_of_tied_weights(const std::vector<StateEntry>& entries);

}  // namespace snn
