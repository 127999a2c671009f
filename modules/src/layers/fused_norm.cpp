#include "layers/fused_norm.h"

#include <torch/types.h>

#include "cpu/pointwise.h"
#include "cpu/scratch.h"
#include "cpu/statistics.h"
#include "internals.h"
#include "snn/modules/model.h"
#include "tensor_memory.h"

namespace snn {
namespace detail {

// `exact` results on the CPU keep the order of sums that the tensor operations have.
bool FusedNorm::applies(const BatchNormImpl& norm) {
  const bool has_kernels =
      norm.placement().native()
          ? !norm.exact()
          : device::can_launch<device::NormStatistics>(norm.placement().queue());
  return has_kernels && (norm.is_affine() || !norm.ranks_);
}

device::Queue FusedNorm::queue() const {
  return placement_.native() ? device::Queue{device::Queue::host} : placement_.queue();
}

FusedNorm::FusedNorm(BatchNormImpl& norm, int64_t segments, int64_t count, int64_t repeats)
    : placement_(norm.placement()),
      source_(norm.adapting()     ? device::Statistics::adapting
              : norm.uses_batch() ? device::Statistics::batch
                                  : device::Statistics::fixed),
      count_(count),
      repeats_(repeats),
      channels_(norm.weight.numel()),
      tables_(at::empty(
          {kTableCount, segments, channels_ + (placement_.native() ? NeuronPass::padding : 0)},
          placement_.options())),
      weight_(norm.frozen() ? Tensor() : norm.weight),
      bias_(norm.frozen() ? Tensor() : norm.bias) {
  if (by_batch() && count * repeats == 1) norm.refuse_single_sample();
  if (measures()) {
    norm.num_batches_tracked.add_(segments);
  } else {
    launch_statistics(norm, tables(0, segments), nullptr, nullptr, 0);
  }
}

device::NormTables FusedNorm::tables(int64_t first, int64_t segments) const {
  const auto start = [data = tables_.mutable_data_ptr<float>() + first * tables_.size(2),
                      stride = tables_.stride(0)](Table table) { return data + table * stride; };
  return {segments,      channels_,     tables_.size(2), start(kMean), start(kInverseStd),
          start(kScale), start(kShift), start(kSlope),   start(kBias)};
}

Tensor FusedNorm::broadcast(Table which, int64_t first, int64_t segments) const {
  return table(which).narrow(0, first, segments).unsqueeze(1);
}

void FusedNorm::launch_statistics(BatchNormImpl& norm, const device::NormTables& out,
                                  const float* means, const float* variances, int64_t later) const {
  device::launch(
      queue(), out.channels,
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
                             .later = later,
                             .repeats = static_cast<float>(repeats_)});
}

void FusedNorm::measure(BatchNormImpl& norm, const Tensor& x, int64_t first) const {
  if (!measures()) return;
  const int64_t segments = x.size(0), later = tables_.size(1) - first - segments;
  if (placement_.native()) {
    const cpu::Scratch<float> means(segments * channels_), variances(segments * channels_);
    cpu::moments(x.const_data_ptr<float>(), {segments, count_, channels_}, means.data(),
                 variances.data());
    return launch_statistics(norm, tables(first, segments), means.data(), variances.data(), later);
  }
  const auto [variances, means] = at::var_mean(x, at::IntArrayRef{1}, /*unbiased=*/false);
  const Tensor dense_means = means.contiguous(), dense_variances = variances.contiguous();
  launch_statistics(norm, tables(first, segments), dense_means.const_data_ptr<float>(),
                    dense_variances.const_data_ptr<float>(), later);
}

void FusedNorm::take_gradient(const Tensor& x, const Tensor& gradient, int64_t first) const {
  if (!needs_sums()) return;
  if (!placement_.native()) {
    const Tensor centred = x - broadcast(kMean, first, x.size(0));
    return take_sums(at::stack({gradient.sum(1), (gradient * centred).sum(1)}), first);
  }
  const cpu::Scratch<float> sums(2 * x.size(0) * channels_);
  const device::NormTables known = tables(first, x.size(0));
  cpu::gradient_sums(x.const_data_ptr<float>(), gradient.const_data_ptr<float>(),
                     {x.size(0), count_, channels_}, known.mean, known.pitch, sums.data());
  launch_gradients(known, sums.data());
}

void FusedNorm::take_sums(const Tensor& sums, int64_t first) const {
  const Tensor dense = sums.contiguous();
  launch_gradients(tables(first, sums.size(1)), dense.const_data_ptr<float>());
}

void FusedNorm::launch_gradients(const device::NormTables& known, const float* sums) const {
  const auto gradient = [](const Tensor& parameter) {
    return parameter.defined() ? gradient_of(parameter).mutable_data_ptr<float>() : nullptr;
  };
  device::launch(queue(), channels_,
                 device::NormGradients{known, sums, static_cast<float>(count_), gradient(weight_),
                                       gradient(bias_)});
}

cpu::RowMaker FusedNorm::normalised_rows(const Tensor& x, int64_t width, int64_t first) const {
  return [kept = std::pair(x, tables_), values = x.const_data_ptr<float>(), width,
          all = tables(first, x.size(0)),
          rows = count_ * channels_ / width](int64_t row, float* out) {
    const int64_t at = row / rows * all.pitch;
    cpu::affine(values + row * width, 1, width, all.scale + at, all.shift + at, all.channels, out);
  };
}

cpu::RowMaker FusedNorm::gradient_rows(const Tensor& x, const Tensor& gradient,
                                       int64_t width) const {
  return [kept = std::tuple(x, gradient, tables_), values = x.const_data_ptr<float>(),
          dy = gradient.const_data_ptr<float>(), width, all = tables(0, x.size(0)),
          by_batch = by_batch(), rows = count_ * channels_ / width](int64_t row, float* out) {
    const int64_t at = row / rows * all.pitch;
    cpu::norm_backward(values + row * width, dy + row * width, width,
                       {all.scale + at, all.mean + at, by_batch ? all.slope + at : nullptr,
                        all.bias + at, all.channels},
                       out);
  };
}

Tensor FusedNorm::normalised(const Tensor& x, int64_t first) const {
  if (!placement_.native()) {
    return at::addcmul(broadcast(kShift, first, x.size(0)), x, broadcast(kScale, first, x.size(0)));
  }
  Signal result(x.size(0), 1, count_ * channels_, placement_);
  result.write_lazily(normalised_rows(x, result.width(), first));
  return result.tensor().view(x.sizes());
}

Tensor FusedNorm::input_gradient(const Tensor& x, const Tensor& gradient) const {
  const auto all = [&](Table table) { return broadcast(table, 0, x.size(0)); };
  if (!by_batch()) return gradient * all(kScale);
  return at::addcmul(all(kBias), gradient, all(kScale)).addcmul_(x - all(kMean), all(kSlope));
}

}  // namespace detail

// `input` stands for `repeats` steps.
void BatchNormImpl::process_fused(const SignalPtr& input, const SignalPtr& output, int64_t segments,
                                  int64_t repeats, bool record, bool check) {
  activity_.path = "fused";
  const int64_t channels = options.num_features();
  if (is_affine() && !record) {
    const Shape along = input->shape().is_image() ? Shape{channels, 1, 1} : Shape(channels);
    Tensor result = empty_rows({input->steps(), input->batch()}, input->shape(), placement());
    return output->assign(
        at::addcmul_out(result, shift_.view(along), input->tensor(), scale_.view(along)));
  }
  const auto in_segments = [segments, channels, shape = input->shape()](const Tensor& values) {
    return to_rows(values.is_cpu() ? channels_last(values, shape) : values, shape)
        .reshape({segments, -1, channels});
  };
  const auto like_input = [input](const Tensor& rows) {
    return from_rows(rows.reshape({input->steps(), input->batch(), -1}), input->shape());
  };
  const bool lazy = input->lazy();
  const Tensor x = in_segments(record ? tape()->keep(input->tensor()) : input->tensor());
  const detail::FusedNorm call(*this, segments, x.size(1), repeats);
  call.measure(*this, x, 0);
  if (check) compare_steps(call.means(), call.inverse_stds(), x.size(1));
  if (input->native()) {
    output->write_lazily(call.normalised_rows(x, input->width()));
    if (!output->read_next || typeid(*this) != typeid(BatchNormImpl)) output->data();
  } else {
    output->assign(like_input(call.normalised(x, 0)));
  }
  if (!record) return;
  output->needs_gradient = true;
  tape()->record([=] {
    const SignalPtr g = Internals::take_gradient(*output);
    if (!g) return;
    const Tensor dy = in_segments(g->tensor());
    call.take_gradient(x, dy, 0);
    if (!input->needs_gradient) return;
    input->native()
        ? Internals::add_lazy_gradient(*input, call.gradient_rows(x, dy, input->width()), lazy)
        : input->add_gradient(like_input(call.input_gradient(x, dy)));
  });
}

}  // namespace snn
