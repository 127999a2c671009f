#pragma once

#include "snn/learning/batches.h"

namespace snn {

/// The batches of another source, each of which `visit` sees first. It may change them, or throw.
class RelayedBatches : public BatchSource {
 public:
  RelayedBatches(BatchSource& source, std::function<void(Batch&)> visit)
      : source_(&source), visit_(std::move(visit)) {}

  std::optional<Batch> next() override {
    auto batch = source_->next();
    if (batch) visit_(*batch);
    return batch;
  }
  void rewind() override { source_->rewind(); }
  int64_t samples() const override { return source_->samples(); }

 private:
  BatchSource* source_;
  std::function<void(Batch&)> visit_;
};

}  // namespace snn
