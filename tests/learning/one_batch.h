#pragma once

#include "snn/learning/batches.h"

namespace snn::test {

/// An epoch of a single batch.
class OneBatch : public BatchSource {
 public:
  OneBatch(Tensor input, Tensor labels) : batch_{std::move(input), std::move(labels)} {}
  explicit OneBatch(Batch batch) : batch_(std::move(batch)) {}
  std::optional<Batch> next() override {
    given_ = !given_;
    return given_ ? std::optional(batch_) : std::nullopt;
  }
  void rewind() override { given_ = false; }
  int64_t samples() const override { return batch_.input.size(1); }

 private:
  Batch batch_;
  bool given_ = false;
};

}  // namespace snn::test
