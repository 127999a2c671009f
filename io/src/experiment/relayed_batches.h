#pragma once

#include "snn/learning/batches.h"

namespace snn {

/// The batches of another source, each of which `visit` sees first. It may change them, or throw.
class RelayedBatches : public BatchSource {
 public:
  RelayedBatches(BatchSource& source, std::function<void(Batch&)> visit)
      : source_(&source), visit_(std::move(visit)) {}

  std::optional<Batch> next() override { return relay(source_->next()); }
  std::optional<Batch> next_share(const Communicator& ranks, int64_t least) override {
    return relay(source_->next_share(ranks, least));
  }
  void rewind() override { source_->rewind(); }
  int64_t samples() const override { return source_->samples(); }

 private:
  std::optional<Batch> relay(std::optional<Batch> batch) const {
    if (batch) visit_(*batch);
    return batch;
  }

  BatchSource* source_;
  std::function<void(Batch&)> visit_;
};

}  // namespace snn
