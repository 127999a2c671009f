#pragma once

#include <map>

#include "ranges.h"
#include "snn/modules/sparse.h"

namespace snn::detail {

/// Delivers the spikes of a sparse connection to ranges of its targets. It lives as long as the
/// wiring does, since it remembers which synapses belong to which range.
class RangedSynapses : public Ranged {
 public:
  explicit RangedSynapses(SparseConnection& link);
  ~RangedSynapses() override;

  double cost(double firing) const override;
  void begin(int64_t steps) override;
  std::unique_ptr<RangeWork> work_on(NeuronRange range) override;
  void finish(Signal* spikes) override;

 private:
  class Delivery;
  class OneDelay;
  class ManyDelays;
  class Index;

  SparseConnection* link_;
  std::vector<Events::Row> earlier_;  // entry k was sent k steps before the block
  std::map<NeuronRange, std::shared_ptr<Index>> indexes_;
};

}  // namespace snn::detail
