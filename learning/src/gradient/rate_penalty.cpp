#include "snn/learning/rate_penalty.h"

#include <torch/types.h>

#include "gradient/loss_parts.h"
#include "lineage.h"
#include "precision.h"

namespace snn {
namespace {

class RatePenaltyCriterion : public MeanRateCriterion {
 public:
  using Options = RatePenaltyOptions;

  explicit RatePenaltyCriterion(Options options) : options_(std::move(options)) {}

  Loss operator()(const Tensor& outputs, const Tensor& /*labels*/) const override {
    return rate_penalty(outputs, options_);
  }
  Description describe() const override { return describe_type(typeid(*this), options_); }

 private:
  Options options_;
};

}  // namespace

// dL/ds = 2 (f - target) / (T B neurons)
Loss rate_penalty(const Tensor& spikes, const RatePenaltyOptions& options) {
  const Lineage::Pause pause;
  options.validate();
  check_loss_outputs(spikes.defined() && spikes.dim() > 3 ? spikes.flatten(2) : spikes);
  Tensor excess = widened(spikes.detach()).mean({0, 1}) - options.target();
  if (options.only_above()) excess.clamp_min_(0);
  const Tensor gradient = excess * (2 / static_cast<double>(spikes.numel()));
  return loss_of(spikes, excess.square().mean(), gradient.expand_as(spikes).contiguous());
}

SNN_REGISTER(loss_types(), RatePenaltyCriterion, "RatePenalty",
             "squared distance of each neuron's firing rate from a target");

}  // namespace snn
