#include "rule_math.h"

#include "determinism.h"
#include "precision.h"
#include "transfers.h"

namespace snn {

Tensor correlation(const ConnectionLayerImpl& connection, const Tensor& axons,
                   const Tensor& targets) {
  const DeterministicOperators operators(exact_on_device(connection));
  const torch::Dtype dtype = connection.placement().dtype;
  if (!is_16_bit(connection.weight) || targets.numel() == 0) {
    return widened(connection.correlate(axons.to(dtype), targets.to(dtype)));
  }
  // Scaled to at most 1, the factors neither underflow nor overflow in float16.
  const auto largest = [](const Tensor& x) { return widened(x).abs().max().clamp_min(1e-30); };
  const Tensor a = largest(axons), b = largest(targets);
  const Tensor scaled =
      connection.correlate((widened(axons) / a).to(dtype), (widened(targets) / b).to(dtype));
  return widened(scaled) * a * b;
}

Tensor target_classes(const Tensor& labels, torch::Device device) {
  if (!labels.defined() || labels.numel() == 0) return {};
  if (labels.is_floating_point() && !labels.frac().eq(0).all().item<bool>()) {
    throw Error("a target is NaN, infinite or fractional; give set_target the number of each ",
                "sample's class, or -1 for none");
  }
  return upload(labels.to(at::kLong, false, /*copy=*/true).reshape(-1).contiguous(), device);
}

void check_reward(double reward) {
  if (std::abs(reward) <= std::numeric_limits<float>::max()) return;
  throw Error("a reward must be a finite float32 number, got ", reward, "; no weight was changed");
}

void check_reward(const Tensor& rewards) {
  if (rewards.numel() > 0) check_reward(rewards.to(at::kDouble).abs().max().item<double>());
}

void refuse_update(const ConnectionLayerImpl& connection) {
  throw RunError(connection.label(), ": its rule's update is NaN or infinite, and was not ",
                 "applied; check the input, or lower the rule's rates");
}

}  // namespace snn
