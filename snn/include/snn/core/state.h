#pragma once

#include <torch/nn/module.h>

#include <functional>
#include <string>
#include <vector>

#include "snn/core/device.h"
#include "snn/core/options.h"

namespace snn {

class Module;

/// How long a piece of state lasts. Checkpoints hold all four kinds.
enum class Lifetime : uint8_t {
  parameter,   ///< learned; in the `state_dict`
  persistent,  ///< in the `state_dict`: homeostatic thresholds, norm statistics, masks, delays
  progress,    ///< outlasts `reset_state`, but is no weight: clocks, optimiser moments
  transient,   ///< cleared by `reset_state`: voltages, traces, spikes in flight
};

/// How a piece of state is sharded when its network is partitioned among processes.
struct Division {
  enum Kind : uint8_t {
    whole,       ///< every process has all of it
    by_neuron,   ///< along `axis`, which runs over the owner's neurons or targets
    by_synapse,  ///< along `axis`, which runs over a sparse connection's synapses
    wiring,      ///< the indices of those synapses
  };

  Division() = default;
  Division(int64_t along, Kind how = by_neuron) : kind(how), axis(along) {}

  Kind kind = whole;
  int64_t axis = 0;
};

/// One named piece of state, as a tensor.
struct StateEntry {
  std::string name;
  Lifetime lifetime;
  /// The present value, which may share memory with its owner. Empty while there is none.
  std::function<Tensor()> get;
  /// Copies a value in, converting device and dtype. An empty one clears transient state.
  std::function<void(const Tensor&)> set;
  /// Why `set` could not take a value ("expected [3, 4], got [4, 3]"), or "" if it can.
  std::function<std::string(const Tensor&)> check = [](const Tensor&) { return std::string(); };
  Division division = {};
  /// The module whose neurons or synapses it is sharded with.
  const Module* owner = nullptr;
  /// Files leave it out while it is empty, and a file without it makes it empty.
  bool optional = false;
};

/// Where tensors live, and the dtype of those that are floating point.
struct Placement {
  torch::Device device = torch::kCPU;
  torch::Dtype dtype = torch::kFloat32;

  bool operator==(const Placement&) const = default;
  /// Whether the event-driven SIMD kernels apply. Elsewhere tensor operations do the work.
  bool native() const { return device.is_cpu() && dtype == torch::kFloat32; }
  /// Where device kernels are launched; none on the CPU and for other dtypes than float32.
  device::Queue queue() const;
  torch::TensorOptions options() const { return torch::TensorOptions(device).dtype(dtype); }
  /// Where sums, counters and activity are kept: here, but in float32 instead of a 16-bit type.
  Placement wide() const { return {device, dtype == torch::kFloat64 ? dtype : torch::kFloat32}; }
  /// `tensor` moved here. Integers keep their dtype.
  Tensor convert(const Tensor& tensor, bool copy = false) const;
};

/// Anything that a checkpoint can hold: a module, rule, optimiser, schedule or loader. It declares
/// each piece of its state once; reset, device moves, saving, loading and hashing follow from that.
class Stateful {
 public:
  Stateful() = default;
  Stateful(const Stateful&) = delete;
  Stateful& operator=(const Stateful&) = delete;
  virtual ~Stateful() = default;

  /// The type and options that build it again, or null if there are none.
  virtual Description describe() const { return nullptr; }

  /// What this object itself has declared. See `state_entries` for a module and its children.
  const std::vector<StateEntry>& declared_state() const { return entries_; }
  const Placement& placement() const { return placement_; }

  /// Adds an entry, or replaces the one of that name.
  void declare(StateEntry entry);
  /// Declares a member, which may be undefined, rebound, and of any batch size. On a 16-bit
  /// placement, progress and transient state that arrives in a wider type stays float32.
  void declare(const std::string& name, Tensor& member, Lifetime lifetime, Division division = {});
  void declare(const std::string& name, int64_t& member, Lifetime lifetime = Lifetime::progress);
  void declare(const std::string& name, double& member, Lifetime lifetime = Lifetime::progress);

 protected:
  /// Names the module that its entries are sharded with.
  void set_owner(const Module* owner);
  void clear_transient_state();
  void move_declared_state(const Placement& placement);

 private:
  std::vector<StateEntry> entries_;
  Placement placement_;
  const Module* owner_ = nullptr;
};

/// All the state of any module and its children, under Python's dotted names: parameters, buffers
/// (which are persistent), and whatever they have declared.
std::vector<StateEntry> state_entries(const torch::nn::Module& module);

/// The `check` of an entry whose shape is fixed.
std::string expect_shape(c10::IntArrayRef expected, const Tensor& value);

/// A digest of some entries, as 16 hexadecimal digits. It is the same however their network is
/// partitioned among processes, and is then a collective call.
std::string state_hash(const std::vector<StateEntry>& entries);

}  // namespace snn
