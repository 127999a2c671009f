#pragma once

#include <torch/nn/module.h>
#include <torch/nn/pimpl.h>

#include "snn/core/random.h"
#include "snn/core/registry.h"
#include "snn/core/signal.h"
#include "snn/core/tape.h"

namespace snn {

class Executor;
class Graph;
class Member;
class Module;
struct Part;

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

/// Something outside a network that follows its modules, as a learning rule does.
class Observer {
 public:
  virtual ~Observer() = default;
  /// `module` has produced `output`.
  virtual void stepped(Module& /*module*/, const SignalPtr& /*output*/) {}
  virtual void was_reset(Module& /*module*/) {}
  virtual void was_moved(Module& /*module*/) {}
  /// Its network has been divided among processes. It throws if it cannot follow.
  virtual void was_divided(Module& /*module*/) {}
  /// Modules that must advance together, a step at a time.
  virtual std::vector<const Module*> lockstep() const { return {}; }
};

/// The base of every spiking module. Calls continue from the present state until `reset_state`.
/// A module is used by one thread at a time.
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
  /// Its path in the network that last ran it, or its type, for messages.
  std::string label() const;

  void attach(Observer* observer);
  void detach(Observer* observer);

  /// The shape that it takes and the shape that it gives, where its options fix them.
  virtual std::optional<Shape> input_shape() const { return std::nullopt; }
  virtual std::optional<Shape> output_shape() const { return std::nullopt; }
  /// The names of its inputs. The first is the default.
  virtual std::vector<std::string> ports() const { return {"input"}; }
  /// Whether its output is spikes.
  virtual bool spiking() const { return false; }

  /// What this process holds of it, or null if it holds it whole.
  const std::shared_ptr<const Part>& part() const { return part_; }
  /// How one of its own parameters or buffers is divided.
  virtual Division division_of(const std::string& /*name*/) const { return {}; }
  /// For state that is divided by synapse: gives each one's position, and a key that tells it
  /// apart.
  virtual void visit_synapses(const std::function<void(int64_t, uint64_t)>& /*visit*/) const {}
  [[noreturn]] void refuse_division(const std::string& reason) const;

  /// What it has done since the last `clear_activity`.
  struct Activity {
    int64_t neuron_steps = 0;  ///< entries of its output
    int64_t spikes = 0;        ///< those that were spikes
    int64_t operations = 0;    ///< synaptic operations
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

  /// The steps before an input first shows in the output. Unset, the executor chooses 0 or 1.
  virtual std::optional<int64_t> lag() const { return 0; }
  virtual void choose_lag(int64_t /*steps*/) {}
  /// On an edge that leads backward, `process` gets no input; it comes here, as the step ends.
  virtual void absorb(const SignalPtr& /*input*/) {}
  /// Shows it the module that feeds it. Returns whether the two must advance in lockstep.
  virtual bool meet_source(Module& /*source*/) { return false; }
  /// Shows it a module that it feeds.
  virtual void meet_target(Module& /*target*/) {}

  /// What becomes of it when its network is divided: every process runs a replica, or owns some of
  /// a population's neurons, or a connection's synapses onto those. It may `refuse_division`.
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
  /// Called when `dt()` or `placement()` has changed.
  virtual void refresh() {}

  /// The tape to record on, or null.
  Tape* tape() const { return tape_ && tape_->recording() ? tape_.get() : nullptr; }
  /// The same, for a module whose input needs a gradient: it throws if there is none.
  Tape& required_tape() const;
  bool observed() const { return !observers_.empty(); }
  /// On the tape, makes `derivative` take the gradient of `output` to that of `input`.
  void record(const SignalPtr& input, const SignalPtr& output,
              std::function<Tensor(const Tensor&)> derivative);
  /// Throws a `ShapeError` that names this module, unless the shapes are equal.
  void expect_input(const Shape& expected, const Shape& given) const;

  Activity activity_;

 private:
  friend Executor;
  friend Graph;
  friend Member;
  friend void reset_state(torch::nn::Module&);
  friend void freeze(torch::nn::Module&, bool);
  friend void set_sample(torch::nn::Module&, int64_t);
  friend void set_exact(torch::nn::Module&, bool);
  friend void set_dt(torch::nn::Module&, double);
  friend class BPTT;

  void clone_(torch::nn::Module& other, const std::optional<torch::Device>& device) override;
  void move(const std::optional<torch::Device>& device, const std::optional<torch::Dtype>& dtype);

  Clock clock_;
  double dt_ = 1;
  bool own_dt_ = false, exact_ = false, frozen_ = false;
  std::string path_;
  Tensor device_spikes_;  // counted where they are, so that no step waits for the device
  std::vector<Observer*> observers_;
  std::shared_ptr<Tape> tape_;
  std::shared_ptr<const Part> part_;
  std::unique_ptr<Executor> executor_;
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
  }

  Description describe() const override { return describe_type(typeid(Derived), options); }

  /// What it was built with. Sizes must not change, and a neuron may miss other changes.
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
/// Makes CPU results bit-identical for any division of the steps, threads and ranks.
void set_exact(torch::nn::Module& module, bool exact = true);
/// Sets the length of a step, in ms, wherever no option fixes it.
void set_dt(torch::nn::Module& module, double dt);

/// The spiking modules inside `module`, and itself, each under its dotted path.
std::vector<std::pair<std::string, Module*>> spiking_modules(torch::nn::Module& module);
/// The module at a dotted path, which "" is `root` itself.
torch::nn::Module& find_module(torch::nn::Module& root, const std::string& path);

/// Turns on the timing in `Module::activity`.
void set_profiling(bool on);

}  // namespace snn
