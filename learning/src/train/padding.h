#pragma once

#include "snn/learning/loss.h"
#include "snn/modules/norm.h"

// Samples of different lengths in one batch. `lengths` are `[B]` on the CPU. They are undefined for
// a batch without padding, and then nothing here does extra work.

namespace snn {

/// `input` with zeros as its padding. A NaN there would spoil the gradients of weights.
Tensor without_padding(const Tensor& input, const Tensor& lengths);

/// While it lives, a network's norms leave out the padding. It throws for a network that would let
/// padding reach a result.
class PaddedRun {
 public:
  PaddedRun(Module& network, const Tensor& lengths);
  PaddedRun(const PaddedRun&) = delete;
  PaddedRun& operator=(const PaddedRun&) = delete;
  ~PaddedRun() { tell_norms({}); }

 private:
  void tell_norms(const Tensor& lengths);

  std::vector<BatchNormImpl*> norms_;
};

[[noreturn]] void refuse_padding(const std::string& reason);

/// The mean of the losses that the samples would have alone.
Loss padded_loss(const Criterion& criterion, const Tensor& outputs, const Tensor& labels,
                 const Tensor& lengths);
/// The scores that they would have alone.
Tensor padded_scores(const Criterion& criterion, const Tensor& outputs, const Tensor& lengths);

}  // namespace snn
