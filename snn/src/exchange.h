#pragma once

#include "snn/core/distributed.h"

namespace snn {

/// Turns the outputs of partitioned populations into whole ones on every rank. Any number of steps
/// and populations travel in one message: `put` each, `swap`, and `get` them in the same order.
class Exchange {
 public:
  void put(Signal& own, const Part& part, bool spikes);
  void swap(const Communicator& communicator);
  void get(Signal& whole, bool spikes);
  /// The same for one row.
  void put(const Events::Row& own, const Part& part, bool spikes);
  void get(const Events& whole, int64_t row, bool spikes);

  /// All three, for one signal.
  void gather(Signal& own, const Part& part, bool spikes, Signal& whole);

 private:
  std::vector<int32_t> outgoing_,
      incoming_;  // for each row: a count, then ids, each with its value
  std::vector<int> cursors_;
  std::vector<std::pair<int32_t, float>> row_;
};

/// Nodes that make a signal whole, or take this rank's shard of it.
std::shared_ptr<Module> gathering_node(std::shared_ptr<const Part> part, bool spikes);
std::shared_ptr<Module> selecting_node(std::shared_ptr<const Part> part);

}  // namespace snn
