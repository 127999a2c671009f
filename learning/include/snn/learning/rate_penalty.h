// Opt-in: snn/all.h has this header, and snn/snn.h does not.
#pragma once

#include "snn/learning/loss.h"

namespace snn {

struct RatePenaltyOptions : Options<RatePenaltyOptions> {
  Option<double> target{this, "target", 0, "firing rate to aim at, spikes per step", at_least(0)};
  Option<bool> only_above{this, "only_above", false,
                          "leave neurons that fire less than that alone"};
};

/// The mean over neurons of (f - target)^2, where f is a neuron's mean over the steps and the batch
/// of `spikes` `[T, B, ...]`. Descriptions name it "RatePenalty"; as a `Criterion` it reads no
/// labels.
Loss rate_penalty(const Tensor& spikes, const RatePenaltyOptions& options = {});

}  // namespace snn
