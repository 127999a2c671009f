#include "forward_only/decorrelator.h"

#include <torch/types.h>

#include "precision.h"
#include "snn/modules/conv.h"
#include "snn/modules/conv1d.h"
#include "snn/modules/linear.h"
#include "transfers.h"

namespace snn {
namespace {

constexpr int64_t kMostInputs = 4096, kPatchesPerCall = 4096;
// The covariance changes slowly, and costs more than a step does.
constexpr int64_t kFirstSteps = 3, kMeasureEvery = 20, kInvertEvery = 40;
constexpr double kCovarianceRate = 0.2, kDamping = 0.03;

}  // namespace

bool Decorrelator::fits(const ConnectionLayerImpl& link) {
  const bool full = link.as<LinearImpl>() || link.as<Conv2dImpl>() || link.as<Conv1dImpl>();
  return full && !link.delay.defined() && !link.mask.defined() &&
         link.weight.numel() / link.weight.size(0) <= kMostInputs;
}

void Decorrelator::begin(int64_t step) {
  const bool new_start = step < kFirstSteps || !inverse.defined();
  measures_ = new_start || step % kMeasureEvery == 0;
  inverts_ = new_start || step % kInvertEvery == 0;
  sum_.reset();
  count_ = 0;
}

// A convolution whose filters are the rows of the identity copies each patch into its channels.
Tensor Decorrelator::patches_of(const Tensor& rows) const {
  const Tensor& weight = link_->weight;
  if (weight.dim() == 2) return rows.t().unsqueeze(0);
  const int64_t inputs = weight.numel() / weight.size(0), groups = rows.size(1) / weight.size(1);
  const Tensor identity = at::eye(inputs, rows.options()).repeat({groups, 1});
  const Tensor copies = link_->transmit(rows, identity.unflatten(1, weight.sizes().slice(1)));
  return copies.transpose(0, 1).reshape({groups, inputs, -1});
}

void Decorrelator::observe() {
  if (!measures_ || link_->frozen()) return;
  const Tensor rows = widened(*link_->arrivals()).flatten(0, 1);
  const int64_t stride = (rows.size(0) * link_->sharing() + kPatchesPerCall - 1) / kPatchesPerCall;
  Tensor x = patches_of(rows.slice(0, 0, std::nullopt, stride));
  if (link_->bias.defined()) x = at::constant_pad_nd(x, {0, 0, 0, 1}, 1);
  const Tensor products = x.bmm(x.mT());
  sum_ = sum_.defined() ? sum_ + products : products;
  count_ += x.size(2);
}

void Decorrelator::apply() {
  if (count_ > 0) {
    const Tensor mean = sum_ / count_;
    covariance = covariance.defined() ? covariance.lerp(mean, kCovarianceRate) : mean;
  }
  if (count_ > 0 && inverts_) {
    const Tensor c = covariance.to(at::kCPU, at::kDouble);
    const Tensor scale = c.diagonal(0, 1, 2).mean(1).view({-1, 1, 1});
    const Tensor damped = c / scale.clamp_min(1e-30) + kDamping * at::eye(c.size(1), c.options());
    if (!damped.isfinite().all().item<bool>()) {
      throw RunError("the input of ", link_->label(), " became NaN or infinite; check the data, ",
                     "or lower the learning rate");
    }
    inverse = upload(at::cholesky_inverse(at::linalg_cholesky(damped)).to(covariance.dtype()),
                     covariance.device());
  }
  const Tensor& weight = link_->weight.grad();
  if (!weight.defined() || !inverse.defined()) return;
  const Tensor bias = link_->bias.defined() ? link_->bias.grad() : Tensor();
  Tensor g = widened(weight).flatten(1);
  const int64_t inputs = g.size(1);
  if (bias.defined()) g = at::cat({g, widened(bias).unsqueeze(1)}, 1);
  g = g.unflatten(0, {inverse.size(0), -1}).bmm(inverse).flatten(0, 1);
  weight.copy_(g.narrow(1, 0, inputs).reshape(weight.sizes()));
  if (bias.defined()) bias.copy_(g.select(1, inputs));
}

}  // namespace snn
