#pragma once

#include <map>

#include "snn/core/communicator.h"
#include "snn/core/module.h"

namespace snn {

/// Counts what a network does in the steps of its samples, and apart from that in their padding.
class ActivityMeter : private Observer {
 public:
  struct Counts {
    double outputs = 0, active = 0;  ///< of neurons or an activation, and those that are not zero
    double padded_outputs = 0, padded_active = 0;
    double dense = 0, accumulates = 0, multiply_accumulates = 0;  ///< of a connection
  };

  /// Counting the `operations` of connections takes longer than running them.
  ActivityMeter(Module& network, bool operations);
  ActivityMeter(const ActivityMeter&) = delete;
  ActivityMeter& operator=(const ActivityMeter&) = delete;
  ~ActivityMeter() override;

  /// Before each batch that is to be counted: the steps `[B]` of its samples. Undefined for others.
  void expect(const Tensor& lengths);
  Counts of(Module& module) const;
  /// NeuroBench's figures, for so many samples on all ranks. Collective.
  Description cost(int64_t samples, const Communicator& ranks) const;

 private:
  struct Watched {
    int64_t outputs = 0, padded_outputs = 0;
    // They stay on the network's device, so that no step waits for it.
    Tensor active;      // in real steps, and in the padding
    Tensor operations;  // dense, accumulates and multiply-accumulates
    int64_t step = 0;   // up to which it has been counted
  };

  void stepped(Module& module, const SignalPtr& output) override;

  Module* network_;
  std::map<Module*, Watched> watched_;
  Tensor lengths_;
};

}  // namespace snn
