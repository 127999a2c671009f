#pragma once

#include <torch/nn/module.h>
#include <torch/nn/pimpl.h>

#include <atomic>
#include <mutex>
#include <thread>

#include "snn/core/random.h"
#include "snn/core/registry.h"
#include "snn/core/signal.h"
#include "snn/core/tape.h"

namespace snn {

class Executor;
class Graph;
class Member;
class Module;
struct Internals;
struct Part;
namespace detail {
class Ranged;
}

/// Inputs by the name of a member or port (`"retina"`, `"cortex:inhibitory"`). Inputs of one name
/// are summed.
using NamedInputs = std::vector<std::pair<std::string, Tensor>>;
using NamedOutputs = torch::OrderedDict<std::string, Tensor>;

/// A module's inputs, in the order of its `ports()`; null where nothing is connected.
class Ports {
 public:
  explicit Ports(c10::ArrayRef<const SignalPtr*> signals) : signals_(signals) {}
  size_t size() const { return signals_.size(); }
  const SignalPtr& operator[](size_t port) const { return *signals_[port]; }

 private:
  c10::ArrayRef<const SignalPtr*> signals_;
};

/// Where a module stands in time and in its random stream.
struct Clock {
  int64_t stream = 0;  ///< the key of its random numbers
  int64_t sample = 0;  ///< the number of the batch's first sample
  int64_t step = 0;    ///< steps since `reset_state`
  int64_t batch = 0;   ///< the batch size, or 0 before the first step
};

/// Something outside a network that is told what its modules do, as a learning rule is.
class Observer {
 public:
  virtual ~Observer() = default;
  /// `module` has produced `output`.
  virtual void stepped(Module& /*module*/, const SignalPtr& /*output*/) {}
  virtual void was_reset(Module& /*module*/) {}
  virtual void was_moved(Module& /*module*/) {}
  /// Its network has been partitioned among processes. It throws if it cannot work that way.
  virtual void was_divided(Module& /*module*/) {}
  /// The network around `module` has been planned: its default delay is resolved, and `sources`
  /// feed its first port. A null source is an input from the caller.
  virtual void was_planned(Module& /*module*/, c10::ArrayRef<Module*> /*sources*/) {}
  /// Modules that must advance together, a step at a time.
  virtual std::vector<const Module*> lockstep() const { return {}; }
};

/// The base of every spiking module. Calls continue from the present state until `reset_state`.
/// A call is refused while another thread is in one.
class Module : public torch::nn::Module, public Stateful {
 public:
  Module();
  ~Module() override;

  /// One step: `[B, ...]` in and out.
  Tensor forward(const Tensor& input);
  /// One step with named inputs.
  Tensor step(const NamedInputs& inputs);
  /// T steps: `[T, B, ...]` in and out.
  Tensor run(const Tensor& input);
  /// `steps` steps of one static input `[B, ...]`.
  Tensor run(const Tensor& input, int64_t steps);
  /// `steps` steps with no input.
  Tensor run(int64_t steps);
  /// Named inputs `[T, B, ...]` and the outputs of the named members; "" is the default of either.
  /// With `steps`, the inputs are static. Asking for no outputs keeps memory flat on a long run.
  NamedOutputs run(const NamedInputs& inputs, const std::vector<std::string>& outputs,
                   std::optional<int64_t> steps = std::nullopt);

  /// Forgets all activity, here and in every child and attached rule, and moves on to new samples.
  void reset_state();

  const Clock& clock() const { return clock_; }
  Random random() const { return {static_cast<uint64_t>(clock_.stream)}; }
  /// The length of a step in ms: its own option, or else that of the network around it, or 1.
  double dt() const { return dt_; }
  bool exact() const { return exact_; }
  bool frozen() const { return frozen_; }
  /// What `set_threads` has given it, or 0.
  int64_t threads() const { return threads_; }
  /// Its path in the network that last ran it, or its type, for messages.
  std::string label() const;

  void attach(Observer* observer);
  void detach(Observer* observer);

  /// The shape that it takes and the shape that it gives, where its options fix them.
  virtual std::optional<Shape> input_shape() const { return std::nullopt; }
  virtual std::optional<Shape> output_shape() const { return std::nullopt; }
  /// The names of its inputs. The first is the default.
  virtual std::vector<std::string> ports() const { return {"input"}; }
  /// The shape that one port takes. Unset, it is the same as at the other such ports; empty, it is
  /// any shape.
  virtual std::optional<Shape> port_shape(const std::string& /*port*/) const { return {}; }
  /// Whether its output is spikes.
  virtual bool spiking() const { return false; }

  /// This process's shard of it, or null if it is not partitioned.
  const std::shared_ptr<const Part>& part() const { return part_; }
  /// How one of its own parameters or buffers is sharded.
  virtual Division division_of(const std::string& /*name*/) const { return {}; }
  /// For state that is sharded by synapse: visits each synapse's position, with a key that is the
  /// same under any partition.
  virtual void visit_synapses(const std::function<void(int64_t, uint64_t)>& /*visit*/) const {}
  [[noreturn]] void refuse_division(const std::string& reason) const;

  /// What it has done since the last `clear_activity`. On a GPU, counting takes launches, so spikes
  /// and operations are counted only from the first `clear_activity` on, or while profiling.
  struct Activity {
    int64_t neuron_steps = 0;  ///< entries of its output
    int64_t spikes = 0;        ///< those that were spikes
    int64_t operations = 0;    ///< non-zero inputs times the synapses that each reaches
    double seconds = 0;        ///< while `set_profiling` is on
    const char* path = "";     ///< "events", "dense", "fused" or "tensor"

    double firing() const {
      return neuron_steps ? static_cast<double>(spikes) / static_cast<double>(neuron_steps) : 0;
    }
  };
  Activity activity() const;
  void clear_activity();

  void train(bool on = true) override;
  void to(torch::Device device, torch::Dtype dtype, bool non_blocking = false) override;
  void to(torch::Dtype dtype, bool non_blocking = false) override;
  void to(torch::Device device, bool non_blocking = false) override;
  std::shared_ptr<torch::nn::Module> clone(
      const std::optional<torch::Device>& device = std::nullopt) const override;
  void save(torch::serialize::OutputArchive& archive) const override;
  void load(torch::serialize::InputArchive& archive) override;
  void pretty_print(std::ostream& stream) const override;

 protected:
  /// With a given stream, leaving LibTorch's generator as it is.
  explicit Module(Random stream);

  /// Checks the shape of the input (empty if there is none) and readies the state for
  /// `clock().batch` samples, once per call. Returns the shape of the output.
  virtual Shape prepare(const Shape& input) { return input; }
  /// Called before `prepare` with the shape at each port, which is empty where nothing is
  /// connected.
  virtual void note_port_shapes(c10::ArrayRef<Shape> /*shapes*/) {}
  /// Computes `output->steps()` steps, from `clock().step` on. To pass its input on unchanged, as
  /// it does by default, it sets `output` to that input, at every step of a call.
  virtual void process(Ports inputs, SignalPtr& output) { output = inputs[0]; }
  /// Whether a constant input gives a constant output, so that one step serves for all.
  virtual bool memoryless() const { return false; }
  /// Whether an output step depends on later input steps, as under a norm over time. Such a module
  /// takes a sample in one `run`, and refuses single steps, cycles and plasticity around it.
  virtual bool needs_whole_sequence() const { return false; }
  /// Whether it runs with nothing connected.
  virtual bool autonomous() const { return false; }

  /// Whether `process` reads each row of its input once, through `Signal::reader`, so that the plan
  /// may fuse it with the module before it.
  virtual bool reads_rows_once() const { return false; }

  /// Its delay: the steps before an input first shows in the output. If that is unset, the planner
  /// passes 0 or 1 to `choose_lag`.
  virtual std::optional<int64_t> lag() const { return 0; }
  virtual void choose_lag(int64_t /*steps*/) {}
  /// On a recurrent edge `process` gets no input. The input comes here instead, as the step ends.
  virtual void absorb(const SignalPtr& /*input*/) {}
  /// Planner callback with the upstream module. Returns whether the two must advance in lockstep.
  virtual bool meet_source(Module& /*source*/) { return false; }
  /// Planner callback with each downstream module.
  virtual void meet_target(Module& /*target*/) {}

  /// How it is partitioned among processes: each runs a replica, or owns some of a population's
  /// neurons, or a connection's synapses onto those. It may `refuse_division`.
  enum class Role : uint8_t { replica, population, connection };
  virtual Role role() const { return Role::replica; }
  /// Called once `part()` is set.
  virtual void take_part() {}
  /// In `create_distributed`, makes `part()` empty for now, so that nothing is built in vain.
  void await_part();

  /// Adds the modules that do its work to a graph, under `path`.
  virtual void expand(Graph& graph, const std::string& path);
  /// A new module of the same type and options.
  virtual std::shared_ptr<Module> blank() const;
  /// Takes the step length of the network around it, unless it has its own.
  void inherit_dt(double dt);
  /// Fixes `dt()`, as an option does.
  void set_own_dt(double dt);
  /// Called when `dt()`, `placement()` or an option has changed.
  virtual void refresh() {}
  /// Brings parameters that have a valid range back into it. Our optimisers call this after a step.
  virtual void project_parameters() {}

  /// What happens when an option of a `Configured` module is changed after construction. A change
  /// that needs other state than the module has is always refused.
  enum class OptionChange : uint8_t {
    unknown,                 ///< `refresh` is called, with a warning that it may have no effect
    applies,                 ///< `process` reads the option, or `refresh` does
    needs_reset_parameters,  ///< it is refused until `reset_parameters` is called
    refused,
  };
  virtual OptionChange option_change(const std::string& /*option*/) const {
    return OptionChange::unknown;
  }
  /// Brings into effect what users have changed since the last call: options, watched tensors and
  /// replaced members. Calls, descriptions, clones and checkpoints all begin with this.
  void apply_changes() const;

  /// Watches a public member that holds a registered parameter or buffer, or none. A tensor that
  /// users assign to it then becomes the registered one's value, if its shape is the same.
  struct TensorWatch {
    bool resizable = false;  ///< the module checks the shape itself
    bool wide = false;       ///< it accumulates small changes, so it is kept on `Placement::wide`
  };
  void watch_tensor(const std::string& name, Tensor& member, TensorWatch how);
  void watch_tensor(const std::string& name, Tensor& member) { watch_tensor(name, member, {}); }

  /// The tape to record on, or null.
  Tape* tape() const { return tape_ && tape_->recording() ? tape_.get() : nullptr; }
  /// The same, for a module whose input needs a gradient: it throws if there is none.
  Tape& required_tape() const;
  bool observed() const { return !observers_.empty(); }
  /// Records a backward step: `derivative` maps the gradient of `output` to that of `input`. It
  /// should capture what it needs by value.
  void record(const SignalPtr& input, const SignalPtr& output,
              std::function<Tensor(const Tensor&)> derivative);
  /// Throws a `ShapeError` that names this module, unless the shapes are equal.
  void expect_input(const Shape& expected, const Shape& given) const;

  Activity activity_;

 private:
  friend Executor;
  friend Graph;
  friend Internals;
  friend Member;
  template <class, class, class>
  friend class Configured;

  struct WatchedTensor {
    std::string name;
    Tensor* member;
    Tensor registered;
    Shape sizes, strides;
    torch::Dtype dtype;
    TensorWatch how;
  };
  using OptionCopier = std::shared_ptr<OptionSet> (*)(const OptionSet&);

  /// Follows or refuses a change to its children.
  virtual void follow_children() {}
  /// Planner callback with all the modules that it feeds, after `meet_target` with each.
  virtual void check_targets(c10::ArrayRef<const Module*> /*targets*/) const {}
  /// For the one recurrent edge from `population` to itself: whether that will compute it too,
  /// within its next call of `process`, which takes so many steps at once.
  virtual bool feed_back(Module& /*population*/, int64_t /*steps*/) { return false; }
  /// What lets threads advance it by ranges of neurons in this call, or null.
  virtual std::shared_ptr<detail::Ranged> ranged() { return nullptr; }
  /// Makes the synapses that it has put off, unless they have been loaded meanwhile.
  virtual void finish_wiring() {}
  /// It is becoming an edge of a network, from a population to itself or to another.
  virtual void join(bool /*to_itself*/) {}
  NamedOutputs call(const NamedInputs& inputs, const std::vector<std::string>& outputs,
                    std::optional<int64_t> steps, bool single_step);
  void clone_(torch::nn::Module& other, const std::optional<torch::Device>& device) override;
  void move(const std::optional<torch::Device>& device, const std::optional<torch::Dtype>& dtype);
  void watch_options(OptionSet& options, OptionCopier copy);
  std::vector<std::string> changed_options(bool resetting_parameters) const;
  void apply_options();
  void take_options(const Module& original);
  void accept_options();
  torch::Dtype dtype_of(const WatchedTensor& watched, const Placement& placement) const;
  void adopt_tensor(WatchedTensor& watched);

  Clock clock_;
  double dt_ = 1;
  int64_t threads_ = 0;
  bool own_dt_ = false, exact_ = false, frozen_ = false;
  bool interrupted_ = false;  // a call threw halfway
  bool ran_in_inference_mode_ = false;
  bool sealed_ = false;  // no user's code can reach its tensors
  std::atomic<std::thread::id> caller_;
  std::mutex reserving_;
  bool reserved_ = false;  // `caller_` is copying or moving it, not running it
  std::string path_;
  Tensor device_spikes_, device_operations_;  // counted on the device, so that no step waits for it
  bool counts_on_gpu_ = false, missed_counts_ = false;
  std::vector<Observer*> observers_;
  std::shared_ptr<Tape> tape_;
  std::shared_ptr<const Part> part_;

  OptionSet* watched_options_ = nullptr;
  OptionCopier copy_options_ = nullptr;
  std::shared_ptr<OptionSet> applied_options_;
  std::vector<WatchedTensor> watched_tensors_;

  int64_t revision_ = 0;  // grows with each change that outdates the plans that it is in
  std::shared_ptr<const Graph> graph_;
  std::shared_ptr<Executor> executor_;  // a tape that recomputes holds it too
};

/// A module that is built from, and described by, one options struct.
template <class Derived, class OptionsType, class Base = Module>
class Configured : public Base {
 public:
  using Options = OptionsType;

  explicit Configured(Options given) : options(std::move(given)) {
    options.validate();
    if constexpr (requires { options.dt(); }) {
      if (const auto& dt = options.dt()) this->set_own_dt(*dt);
    }
    Module::watch_options(options, [](const OptionSet& set) -> std::shared_ptr<OptionSet> {
      return std::make_shared<Options>(static_cast<const Options&>(set));
    });
  }

  Description describe() const override {
    Module::apply_changes();
    Description description = describe_type(typeid(Derived), options);
    if constexpr (requires { options.dt(); }) {
      if (this->dt() != 1) description["dt"] = this->dt();
    }
    return description;
  }

  /// A change to these takes effect from the next call on, or else that call is refused.
  Options options;

 protected:
  std::shared_ptr<Module> blank() const override { return std::make_shared<Derived>(options); }
};

/// The module types that descriptions can name.
Registry<Module>& module_types();

/// These reach every spiking module inside any torch module.
void reset_state(torch::nn::Module& module);
/// A frozen module does not learn, and stays in eval mode whatever its parent does.
void freeze(torch::nn::Module& module, bool frozen = true);
/// Sets the number of the next batch's first sample, which addresses its random numbers.
void set_sample(torch::nn::Module& module, int64_t sample);
/// Makes CPU results bit-identical for any split of the steps, and any number of threads and ranks,
/// and a GPU's the same from run to run.
void set_exact(torch::nn::Module& module, bool exact = true);
/// Gives a network its own number of CPU threads, for its calls, backward passes and optimiser
/// steps; 0 returns it to LibTorch's. It belongs to the machine, so clones keep it but files do
/// not.
void set_threads(torch::nn::Module& module, int64_t threads);
/// Sets the length of a step, in ms, wherever no option fixes it.
void set_dt(torch::nn::Module& module, double dt);

/// The spiking modules inside `module`, and itself, each under its dotted path.
std::vector<std::pair<std::string, Module*>> spiking_modules(torch::nn::Module& module);
/// The module at a dotted path, which "" is `root` itself.
torch::nn::Module& find_module(torch::nn::Module& root, const std::string& path);

/// Turns on the timing in `Module::activity`. On a GPU, each module then waits for its work.
void set_profiling(bool on);

/// Returns to the system the buffers that are kept for reuse between calls. Destroying a network
/// that has run does so too.
void release_cached_memory();

}  // namespace snn
