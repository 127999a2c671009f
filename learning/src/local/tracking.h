#pragma once

#include "precision.h"
#include "snn/learning/local_rule.h"
#include "wiring_watch.h"

namespace snn {

/// What a local rule keeps about the tensors of its modules.
struct LocalRule::Tracking {
  explicit Tracking(const ConnectionLayerImpl& connection)
      : wiring(connection), delay(connection.delay) {}

  /// Whether the connection's fans may point to memory that has been replaced.
  bool outdated(const ConnectionLayerImpl& connection) const {
    return wiring.touched() || delay.differs(connection.delay);
  }

  WiringWatch wiring;
  TensorWatch delay, mask;
  /// Whether the synapses are no longer those that the option `plastic` was written for.
  bool plastic_outdated = false;
  /// Whether a sharded load is under way, which sets the wiring after the rule's counters.
  bool awaits_shard = false;
  /// The source whose trace has been compared with the rule's own.
  const Module* compared_source = nullptr;
  MasterWeights weights;
  std::shared_ptr<void> bounds;
};

}  // namespace snn
