#include "layers/device_norm.h"

#include <torch/types.h>

namespace snn {
namespace detail {

bool DeviceNorm::applies(const BatchNormImpl& norm) {
  return device::can_launch<device::NormStatistics>(norm.placement().queue()) &&
         (norm.is_affine() || !norm.ranks_);
}

DeviceNorm::DeviceNorm(BatchNormImpl& norm, int64_t segments, int64_t count)
    : placement_(norm.placement()),
      source_(norm.adapting()     ? device::Statistics::adapting
              : norm.uses_batch() ? device::Statistics::batch
                                  : device::Statistics::fixed),
      count_(count),
      tables_(at::empty({kTableCount, segments, norm.weight.numel()}, placement_.options())),
      weight_(norm.frozen() ? Tensor() : norm.weight),
      bias_(norm.frozen() ? Tensor() : norm.bias) {
  if (by_batch() && count == 1) norm.refuse_single_sample();
  if (measures()) {
    norm.num_batches_tracked.add_(segments);
  } else {
    launch_statistics(norm, tables(0, segments), nullptr, nullptr, 0);
  }
}

device::NormTables DeviceNorm::tables(int64_t first, int64_t segments) const {
  const auto start = [&](Table table) {
    return tables_.mutable_data_ptr<float>() + table * tables_.stride(0) + first * tables_.size(2);
  };
  return {segments,      tables_.size(2), start(kMean),  start(kInverseStd),
          start(kScale), start(kShift),   start(kSlope), start(kBias)};
}

Tensor DeviceNorm::broadcast(Table table, int64_t first, int64_t segments) const {
  return tables_[table].narrow(0, first, segments).unsqueeze(1);
}

void DeviceNorm::launch_statistics(BatchNormImpl& norm, const device::NormTables& out,
                                   const float* means, const float* variances,
                                   int64_t later) const {
  device::launch(
      placement_.queue(), out.channels,
      device::NormStatistics{.out = out,
                             .source = source_,
                             .means = means,
                             .variances = variances,
                             .count = static_cast<float>(count_),
                             .eps = static_cast<float>(norm.options.eps()),
                             .momentum = static_cast<float>(norm.options.momentum()),
                             .weight = norm.weight.const_data_ptr<float>(),
                             .bias = norm.bias.const_data_ptr<float>(),
                             .running_mean = norm.running_mean.mutable_data_ptr<float>(),
                             .running_var = norm.running_var.mutable_data_ptr<float>(),
                             .updates = norm.num_batches_tracked.const_data_ptr<int64_t>(),
                             .later = later});
}

void DeviceNorm::measure(BatchNormImpl& norm, const Tensor& x, int64_t first) const {
  if (!measures()) return;
  const auto [variances, means] = at::var_mean(x, at::IntArrayRef{1}, /*unbiased=*/false);
  const Tensor dense_means = means.contiguous(), dense_variances = variances.contiguous();
  launch_statistics(norm, tables(first, x.size(0)), dense_means.const_data_ptr<float>(),
                    dense_variances.const_data_ptr<float>(), tables_.size(1) - first - x.size(0));
}

void DeviceNorm::take_gradient(const Tensor& sums, int64_t first) const {
  const auto gradient = [](const Tensor& parameter) {
    return parameter.defined() ? gradient_of(parameter).mutable_data_ptr<float>() : nullptr;
  };
  const Tensor dense = sums.contiguous();
  device::launch(
      placement_.queue(), tables_.size(2),
      device::NormGradients{tables(first, sums.size(1)), dense.const_data_ptr<float>(),
                            static_cast<float>(count_), gradient(weight_), gradient(bias_)});
}

Tensor DeviceNorm::normalised(const Tensor& x, int64_t first) const {
  return at::addcmul(broadcast(kShift, first, x.size(0)), x, broadcast(kScale, first, x.size(0)));
}

Tensor DeviceNorm::input_gradient(const Tensor& x, const Tensor& gradient) const {
  const auto all = [&](Table table) { return broadcast(table, 0, x.size(0)); };
  if (!needs_sums()) return gradient * all(kScale);
  const Tensor centred = x - all(kMean);
  take_gradient(at::stack({gradient.sum(1), (gradient * centred).sum(1)}), 0);
  if (!by_batch()) return gradient * all(kScale);
  return at::addcmul(all(kBias), gradient, all(kScale)).addcmul_(centred, all(kSlope));
}

}  // namespace detail

void BatchNormImpl::process_on_device(const SignalPtr& input, const SignalPtr& output,
                                      int64_t segments, bool record, bool check) {
  activity_.path = "fused";
  const int64_t channels = options.num_features();
  if (is_affine() && !record) {
    const Shape along = input->shape().is_image() ? Shape{channels, 1, 1} : Shape(channels);
    Tensor result = empty_rows({input->steps(), input->batch()}, input->shape(), placement());
    return output->assign(
        at::addcmul_out(result, shift_.view(along), input->tensor(), scale_.view(along)));
  }
  const auto in_segments = [segments, channels, shape = input->shape()](const Tensor& values) {
    return to_rows(values, shape).reshape({segments, -1, channels});
  };
  const auto like_input = [input](const Tensor& rows) {
    return from_rows(rows.reshape({input->steps(), input->batch(), -1}), input->shape());
  };
  const Tensor x = in_segments(record ? tape()->keep(input->tensor()) : input->tensor());
  const detail::DeviceNorm call(*this, segments, x.size(1));
  call.measure(*this, x, 0);
  if (check) compare_steps(call.means(), call.inverse_stds(), x.size(1));
  output->assign(like_input(call.normalised(x, 0)));
  if (!record) return;
  output->needs_gradient = true;
  tape()->record([=] {
    if (!output->gradient.defined()) return;
    input->add_gradient(like_input(call.input_gradient(x, in_segments(output->gradient))));
  });
}

}  // namespace snn
