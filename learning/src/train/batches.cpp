#include "snn/learning/batches.h"

#include "labels.h"

namespace snn {

std::optional<Batch> BatchSource::next_share(const Communicator& ranks, int64_t least) {
  auto batch = next();
  if (!batch || ranks.size() == 1) return batch;
  const BatchShard shard(ranks, Labels(*batch).size(), least);
  batch->input = shard.of(batch->input, 1);
  return batch;
}

}  // namespace snn
