#include "snn/modules/norm.h"

#include <ATen/OpMathType.h>

#include "cpu/pointwise.h"
#include "cpu/statistics.h"
#include "layers/fused_norm.h"
#include "snn/modules/model.h"
#include "tensor_memory.h"
#include "transfers.h"

namespace snn {
namespace {

// The backward pass of one normalisation, with its own copy of all that it reads.
struct NormBackward {
  Tensor x, gamma;
  Tensor mean, spread;  // the batch's inverse standard deviation if `by_batch`, else a variance
  bool by_batch;
  double eps;
  Tensor weight, bias;                  // undefined if they are frozen
  std::shared_ptr<Communicator> ranks;  // set if the statistics are those of all ranks

  Tensor operator()(const Tensor& gradient) const {
    const Tensor none = mean.new_empty({0});  // CUDA's operator refuses undefined ones
    const bool sums = weight.defined() || ranks;
    const auto [g_x, g_weight, g_bias] = at::native_batch_norm_backward(
        at::empty_like(x).copy_(gradient), x, gamma, by_batch ? Tensor() : mean,
        by_batch ? Tensor() : spread, by_batch ? mean : none, by_batch ? spread : none, by_batch,
        eps, {true, sums, sums});
    if (ranks) g_x.movedim(1, -1).sub_(through_statistics(g_weight, g_bias));
    if (weight.defined()) {
      gradient_of(weight).add_(g_weight);
      gradient_of(bias).add_(g_bias);
    }
    return g_x.to(gradient.scalar_type());
  }

  // gamma / sigma * (<g> + z <g z>), with z the normalised input and <> the mean over all ranks. A
  // rank's gradient is that of its own mean loss, so it counts in proportion to its samples.
  Tensor through_statistics(const Tensor& g_weight, const Tensor& g_bias) const {
    const auto own = static_cast<double>(x.numel()) / static_cast<double>(x.size(1));
    const Tensor sums = at::stack({g_weight, g_bias, at::ones_like(g_bias)}) * own;
    ranks->sum(sums);
    const Tensor means = sums / (sums[2] * own), inverse_std = (spread + eps).rsqrt();
    return gamma * inverse_std * (means[1] + (x.movedim(1, -1) - mean) * inverse_std * means[0]);
  }
};

}  // namespace

BatchNormImpl::BatchNormImpl(const BatchNormOptions& given) : Configured(given) {
  const int64_t features = options.num_features();
  weight = register_parameter("weight", torch::empty(features), false);
  bias = register_parameter("bias", torch::empty(features), false);
  running_mean = register_buffer("running_mean", torch::empty(features));
  running_var = register_buffer("running_var", torch::empty(features));
  num_batches_tracked = register_buffer("num_batches_tracked", torch::empty({}, torch::kInt64));
  watch_tensor("weight", weight);
  watch_tensor("bias", bias);
  watch_tensor("running_mean", running_mean, {.wide = true});
  watch_tensor("running_var", running_var, {.wide = true});
  watch_tensor("num_batches_tracked", num_batches_tracked);
  declare("adapting", adapting_);
  reset_parameters();
}

void BatchNormImpl::reset_parameters() {
  const torch::NoGradGuard no_autograd;
  weight.fill_(options.scale().value_or(1));
  running_var.fill_(1);
  for (const Tensor& tensor : {bias, running_mean, num_batches_tracked}) tensor.zero_();
}

Shape BatchNormImpl::prepare(const Shape& input) {
  bind(input.size() == 2 ? Shape{input[0], 1, input[1]} : input, clock().step == 0);
  return input;
}

void BatchNormImpl::bind(const Shape& input, bool new_sample) {
  const int64_t features = options.num_features();
  if (input[0] != features || (input.size() != 1 && !input.is_image())) {
    throw ShapeError(label(), " normalises vectors or images of ", features, " channels, but gets ",
                     c10::IntArrayRef(input), "; make the sizes agree");
  }
  // Writes through `data()`, as torch's optimisers make them, change no version.
  if (new_sample || !frozen()) folded_versions_.clear();
  if (is_affine()) placement().native() ? fold_on_host() : fold_tensors();
}

// A frozen norm is folded once for a sample, unless it changes. Operators that update
// the running statistics leave their versions alone, but the counter's changes with them.
void BatchNormImpl::fold_tensors() {
  std::vector versions = {version_of(weight), version_of(bias), version_of(running_mean),
                          version_of(running_var), version_of(num_batches_tracked)};
  if (versions == folded_versions_) return;
  if (detail::FusedNorm::applies(*this)) {
    const detail::FusedNorm fixed(*this, 1, 1);
    scale_ = fixed.scales()[0];
    shift_ = fixed.shifts()[0];
  } else {
    scale_ = weight / (running_var + options.eps()).sqrt();
    shift_ = bias - running_mean * scale_;
  }
  folded_versions_ = std::move(versions);
}

void BatchNormImpl::fold_on_host() {
  const int64_t features = options.num_features();
  const auto *gamma = weight.const_data_ptr<float>(), *beta = bias.const_data_ptr<float>();
  const auto *mean = running_mean.const_data_ptr<float>(),
             *var = running_var.const_data_ptr<float>();
  const auto eps = static_cast<float>(options.eps());
  const int64_t size = features + NeuronPass::padding;
  for (Tensor* table : {&scale_, &shift_}) {
    // A backward step may still hold the old one.
    if (!table->defined() || table->numel() != size || table->use_count() > 1)
      *table = at::empty({size}, at::kFloat);
  }
  cpu::fold_norm({gamma, beta, mean, var, eps}, features, size, scale_.mutable_data_ptr<float>(),
                 shift_.mutable_data_ptr<float>());
}

// The weight of this update in the running statistics.
double BatchNormImpl::count_step() {
  num_batches_tracked.add_(1);
  return options.momentum() > 0 ? options.momentum() : 1 / num_batches_tracked.item<double>();
}

std::tuple<Tensor, Tensor, double> BatchNormImpl::moments(const Tensor& x) const {
  const Tensor rows = x.movedim(1, -1).flatten(0, -2);
  if (!ranks_) return {rows.mean(0), rows.square().mean(0), rows.size(0)};
  const Tensor wide = rows.to(at::kDouble), ones = at::ones_like(wide[0]);
  const Tensor update = ones * num_batches_tracked;
  const Tensor sums = at::stack({wide.sum(0), wide.square().sum(0), ones * rows.size(0), update});
  ranks_->sum(sums);
  if (!sums[3].equal(update * ranks_->size())) {
    throw RunError(label(), " is at different steps on different ranks, so they cannot share its ",
                   "statistics; give all ranks the same network, and equally many samples");
  }
  return {sums[0] / sums[2], sums[1] / sums[2], sums[2][0].item<double>()};
}

// With d = x - mean: mean += m <d>, and var <- (1 - m) var + m (<d^2> - m <d>^2), which is the
// variance of the mixture, and so needs no more than one sample.
void BatchNormImpl::adapt(const Tensor& x) {
  const double m = count_step();
  const auto [drift, square, count] = moments((x.movedim(1, -1) - running_mean).movedim(-1, 1));
  running_var.lerp_((square - m * drift.square()).to(x.scalar_type()), m);
  running_mean.add_(drift, m);
}

void BatchNormImpl::refuse_single_sample() const {
  throw ShapeError(label(), " cannot take the statistics of a single sample; use a larger batch, ",
                   "eval(), or adapt_norms()");
}

void BatchNormImpl::expect_fit_for_membrane() const {
  if (!options.over_time()) return;
  throw OptionError({"norm", "over_time"},
                    "cannot act on a membrane, whose next step depends on this one's result; put "
                    "a BatchNorm in front of the neurons instead");
}

Tensor BatchNormImpl::normalise(const Tensor& given, Backward* backward) {
  expect_fit_for_membrane();
  return normalise_rows(given, backward).output.to(given.scalar_type());
}

BatchNormImpl::Normalised BatchNormImpl::normalise_rows(const Tensor& rows, Backward* backward) {
  const torch::Dtype dtype = running_mean.scalar_type();
  // One layout, whatever the input's, because the order of the sums follows it.
  const Tensor x = rows.to(dtype).contiguous(rows.dim() == 4 ? at::MemoryFormat::ChannelsLast
                                                             : at::MemoryFormat::Contiguous);
  const bool synced = uses_batch() && ranks_, by_batch = uses_batch() && !synced;
  if (by_batch && x.numel() == x.size(1)) refuse_single_sample();
  if (adapting()) adapt(x);
  Tensor mean = running_mean, variance = running_var;
  if (synced) {
    const auto [first, second, count] = moments(x);
    if (count == 1) refuse_single_sample();
    mean = first.to(dtype);
    variance = (second - first.square()).clamp_min(0).to(dtype);
    const double m = count_step();
    running_mean.lerp_(mean, m);
    running_var.lerp_(variance * (count / (count - 1)), m);
  }
  const Tensor gamma = weight.to(dtype, false, /*copy=*/backward != nullptr);
  const auto [y, batch_mean, inverse_std] =
      at::native_batch_norm(x, gamma, bias.to(dtype), mean, variance, by_batch,
                            by_batch ? count_step() : 0, options.eps());
  if (backward) {
    *backward = NormBackward{.x = x,
                             .gamma = gamma,
                             .mean = by_batch ? batch_mean : mean.clone(),
                             .spread = by_batch ? inverse_std : variance.clone(),
                             .by_batch = by_batch,
                             .eps = options.eps(),
                             .weight = frozen() ? Tensor() : weight,
                             .bias = frozen() ? Tensor() : bias,
                             .ranks = synced ? ranks_ : nullptr};
  }
  if (synced) return {y, mean, (variance + options.eps()).rsqrt()};
  return {y, batch_mean, inverse_std};
}

// Eval mode has one mean and variance for all steps. They stand badly for a step's own if a quarter
// of the steps have under a tenth of the average variance, or if the means vary more between steps
// than the values do within one.
void BatchNormImpl::compare_steps(const Tensor& means, const Tensor& inverse_stds,
                                  int64_t values_per_step) {
  const Tensor within = inverse_stds.pow(-2).mean(1), typical = within.mean();
  const auto n = static_cast<double>(values_per_step);
  const Tensor quiet_steps = (within < typical / 10).sum(),
               between = means.var(at::IntArrayRef{0}, false).mean();
  const Tensor differ = (quiet_steps > static_cast<double>(means.size(0)) / 4) |
                        (between > 2 * typical * n / std::max(n - 1, 1.0));
  steps_differ_ = steps_differ_.defined() ? differ | steps_differ_.to(differ.device()) : differ;
  if (differ.is_cpu()) warn_if_steps_differ();
}

// Reading a device's finding would wait for it, so that is left until it matters.
void BatchNormImpl::train(bool on) {
  Module::train(on);
  if (!is_training()) warn_if_steps_differ();
}

void BatchNormImpl::warn_if_steps_differ() {
  if (!steps_differ_.defined() || !std::exchange(steps_differ_, {}).item<bool>()) return;
  warn_once(concat(label(), " has very different statistics at different steps, so eval mode, ",
                   "which has one set for all steps, will disagree with training; set its option ",
                   "over_time"));
}

void BatchNormImpl::process_padded(const SignalPtr& input, const SignalPtr& output, bool record) {
  if (!needs_whole_sequence() || ranks_) {
    throw Error(label(), " would count the padding of shorter samples in its statistics; ",
                ranks_       ? "do not share them among ranks"
                : adapting() ? "adapt at batch 1"
                             : "set its option over_time");
  }
  if (const auto problem = expect_shape({input->batch()}, lengths_); !problem.empty()) {
    throw ShapeError(label(), " needs a length for each sample: ", problem);
  }
  activity_.path = "tensor";
  const Tensor is_real = at::arange(input->steps()).unsqueeze(1) < lengths_.cpu();
  const Tensor real = upload(is_real.flatten().nonzero().flatten(), placement().device);
  const auto gathered = [real](const Tensor& all) {
    return all.flatten(0, 1).index_select(0, real);
  };
  const auto scattered = [real, input](const Tensor& rows) {
    Tensor all = empty_rows({input->steps(), input->batch()}, input->shape(), input->placement());
    all.zero_().flatten(0, 1).index_copy_(0, real, rows.to(all.scalar_type()));
    return all;
  };
  Backward backward;
  output->assign(
      scattered(normalise_rows(gathered(input->tensor()), record ? &backward : nullptr).output));
  if (!record) return;
  output->needs_gradient = true;
  tape()->record([=] {
    if (output->gradient.defined())
      input->add_gradient(scattered(backward(gathered(output->gradient))));
  });
}

void BatchNormImpl::process(Ports inputs, SignalPtr& output) {
  const SignalPtr& input = inputs[0];
  const bool record = tape() && (input->needs_gradient || !frozen());
  const bool channels_last = input->shape().size() != 2;  // in its rows, as the kernels need
  if (channels_last && input->native() && is_affine() && !record) {
    activity_.path = "fused";
    return cpu::affine(input->data(), input->rows(), input->width(), scale_.const_data_ptr<float>(),
                       shift_.const_data_ptr<float>(), options.num_features(),
                       output->write_data());
  }
  if (lengths_.defined() && !is_affine()) return process_padded(input, output, record);
  // Steps are normalised in segments that share their statistics: all together, or one by one.
  const int64_t length = options.over_time() && !adapting() ? input->steps() : 1;
  const auto segment = [length](const Tensor& all, int64_t k) {
    return length == 1 ? all[k] : all.flatten(0, 1);
  };
  constexpr int64_t kCheckEvery = 64;
  const bool check = uses_batch() && input->steps() > length && sequences_++ % kCheckEvery == 0;
  if (channels_last && detail::FusedNorm::applies(*this)) {
    if (!input->held() || length == 1)
      return process_fused(input, output, input->steps() / length, 1, record, check);
    // All steps of a static input have the statistics of one, and so the same output.
    const auto step = std::make_shared<Signal>(1, input->batch(), input->shape(), placement());
    process_fused(input->held(), step, 1, length, record, false);
    output = std::make_shared<Signal>(step, length);
    output->needs_gradient = step->needs_gradient;
    return;
  }
  activity_.path = "tensor";
  const Tensor result = empty_rows({input->steps(), input->batch()}, input->shape(), placement());
  std::vector<Backward> backward(input->steps() / length);
  std::vector<Tensor> means, inverse_stds;
  const Tensor values = record ? tape()->keep(input->tensor()) : input->tensor();
  for (int64_t k = 0; k < std::ssize(backward); ++k) {
    const Normalised rows = normalise_rows(segment(values, k), record ? &backward[k] : nullptr);
    segment(result, k).copy_(rows.output);
    means.push_back(rows.mean);
    inverse_stds.push_back(rows.inverse_std);
  }
  if (check) {
    compare_steps(at::stack(means), at::stack(inverse_stds),
                  input->batch() * input->width() / options.num_features());
  }
  output->assign(result);
  if (!record) return;
  output->needs_gradient = true;
  tape()->record([input, output, segment, backward = std::move(backward)] {
    if (!output->gradient.defined()) return;
    const Tensor gradient =
        empty_rows({input->steps(), input->batch()}, input->shape(), input->placement());
    for (int64_t k = 0; k < std::ssize(backward); ++k)
      segment(gradient, k).copy_(backward[k](segment(output->gradient, k)));
    input->add_gradient(gradient);
  });
}

void adapt_norms(torch::nn::Module& module, bool on) {
  for (const auto& [path, member] : spiking_modules(module)) {
    if (auto* norm = dynamic_cast<BatchNormImpl*>(member)) norm->set_adapting(on);
  }
}

void sync_norms(torch::nn::Module& module, const std::shared_ptr<Communicator>& ranks) {
  for (const auto& [path, member] : spiking_modules(module)) {
    if (auto* norm = dynamic_cast<BatchNormImpl*>(member)) norm->sync_over(ranks);
  }
}

SNN_REGISTER(module_types(), BatchNormImpl, "BatchNorm", "batch norm, per step or over time",
             R"({"num_features": 6})");

}  // namespace snn
