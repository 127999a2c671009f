#include "snn/modules/linear.h"

#include "connections/feedback.h"
#include "connections/learned_delays.h"
#include "connections/rows.h"
#include "cpu/event_lists.h"
#include "cpu/product.h"
#include "internals.h"

namespace snn {
namespace {

// LibTorch's BLAS is as fast as can be on large matrices, except on AMD's processors, where it
// takes generic code.
bool blas_is_tuned() {
#ifdef __x86_64__
  return !__builtin_cpu_is("amd");
#else
  return true;
#endif
}

}  // namespace

Shape detail::DenseConnection::bind_sources(const Shape& sources) {
  targets_ = weight.size(0);
  sources_ = weight.size(1);
  expect_input(sources_, sources);
  transposed_.reset();
  transposed_from_.reset();
  return targets_;
}

Tensor detail::DenseConnection::apply_weights(const Tensor& sources, const Tensor& weights) const {
  return sources.mm(weights.t());
}

Tensor detail::DenseConnection::apply_transposed(const Tensor& targets,
                                                 const Tensor& weights) const {
  Tensor sources =
      empty_rows({targets.size(0)}, sources_, {targets.device(), targets.scalar_type()});
  return at::mm_out(sources, targets, weights);
}

Tensor detail::DenseConnection::outer(const Tensor& sources, const Tensor& targets) const {
  return sources.t().mm(targets).t();
}

Fan detail::DenseConnection::from_source(int64_t source) {
  return {.count = targets_, .first_slot = source * targets_};
}

Fan detail::DenseConnection::to_target(int64_t target) {
  return {.count = sources_, .first_slot = target, .slot_stride = targets_};
}

// A counting sort of each source's synapses.
void detail::DenseConnection::index_delays() {
  const int64_t span = max_delay() - min_delay() + 1;
  const auto axon_of = [&](int64_t slot) {
    return slot / targets_ * span + delays_[slot] - min_delay();
  };
  starts_.assign(sources_ * span + 2, 0);
  by_delay_.resize(sources_ * targets_);
  for (int64_t slot = 0; slot < sources_ * targets_; ++slot) ++starts_[axon_of(slot) + 2];
  std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
  for (int64_t slot = 0; slot < sources_ * targets_; ++slot) {
    by_delay_[starts_[axon_of(slot) + 1]++] = static_cast<int32_t>(slot % targets_);
  }
  slots_.resize(targets_);
  indexed_revision_ = delays_revision();
}

Fan detail::DenseConnection::with_delay(const Fan& fan, int64_t steps) {
  const int64_t span = max_delay() - min_delay() + 1;
  if (span > targets_ || fan.slots || fan.partners)
    return ConnectionLayerImpl::with_delay(fan, steps);
  if (indexed_revision_ != delays_revision()) index_delays();
  const int64_t* start = &starts_[fan.first_slot / targets_ * span + steps - min_delay()];
  const Fan some{
      .count = start[1] - start[0], .slots = slots_.data(), .partners = by_delay_.data() + *start};
  for (int64_t k = 0; k < some.count; ++k) slots_[k] = fan.first_slot + some.partners[k];
  return some;
}

bool detail::DenseConnection::prefers_events(Signal& input) const {
  return input.rows() == 1 || cpu::gather_pays(sparse_rows(input, false), targets_);
}

bool detail::DenseConnection::gradient_prefers_events(Signal& input) const {
  return cpu::gather_pays(sparse_rows(input, false), targets_, true);
}

bool detail::DenseConnection::has_dense_kernels(int64_t rows) const {
  constexpr int64_t kLarge = 512;
  const bool ours = typeid(*this) == typeid(LinearImpl) || typeid(*this) == typeid(LateralImpl);
  return ours && targets_ > 0 &&
         !(std::min({rows, sources_, targets_}) >= kLarge && blas_is_tuned());
}

bool detail::DenseConnection::feed_back(Module& population, int64_t steps) {
  return has_dense_kernels(1) && Feedback::attach(*this, population, steps);
}

void detail::DenseConnection::propagate_dense(Signal& input, Signal& output) {
  cpu::multiply({input.data(), sources_}, {weights_, targets_}, input.rows(), sources_, targets_,
                {cpu::Start::afresh, biases_}, output.write_data());
  activity_.operations += input.activity() * targets_;
}

// The values come from the events, which unlike a caller's tensor are sure to be as they were.
void detail::DenseConnection::add_dense_gradient(Signal& input, Signal& output_gradient,
                                                 float* gradient) {
  Signal values(input.steps(), input.batch(), sources_, placement());
  cpu::fill_rows(input.events(), input.rows(), sources_, values.write_data());
  cpu::multiply({values.data(), 1, sources_}, {output_gradient.data(), targets_}, sources_,
                input.rows(), targets_, {cpu::Start::resumed}, gradient);
  add_bias_gradient(output_gradient);
}

void detail::DenseConnection::propagate_dense_backward(const SignalPtr& g, Signal& input) {
  constexpr int64_t kFewTargets = 16, kFewRows = 64;
  const cpu::Matrix rows{g->data(), targets_};
  // From the second step of a sweep on, it pays to keep the weights transposed.
  const bool again = std::exchange(transposed_from_, weight).is_same(weight);
  if (!again) transposed_.reset();
  const auto transposed = [&] {
    if (!transposed_)
      transposed_ = std::make_shared<cpu::PackedMatrix>(cpu::Matrix{weights_, 1, targets_},
                                                        targets_, sources_);
    return transposed_;
  };
  if (targets_ <= kFewTargets &&
      g->steps() > 1) {  // a row then costs less to compute than to store
    std::array<int64_t, kFewTargets> columns;
    std::iota(columns.begin(), columns.end(), 0);
    return Internals::add_lazy_gradient(
        input, [g, rows, columns, weights = transposed()](int64_t row, float* out) {
          cpu::multiply({rows.data + row * rows.row_stride, columns.data(), columns.data(), 1,
                         weights->strips(), out, columns.data()});
        });
  }
  const Tensor result = empty_rows({g->steps(), g->batch()}, sources_, placement());
  auto* const out = result.mutable_data_ptr<float>();
  if (again) {
    cpu::multiply(rows, transposed()->strips(), g->rows(), out);
  } else if (g->rows() <= kFewRows && g->rows() < sources_) {  // the smaller side is transposed
    const Tensor turned = empty_rows({sources_}, g->rows(), placement());
    cpu::multiply({weights_, targets_}, {rows.data, 1, targets_}, sources_, targets_, g->rows(), {},
                  turned.mutable_data_ptr<float>());
    cpu::put_channels_last(turned.const_data_ptr<float>(), 1, turned.numel(), sources_, out);
  } else {
    cpu::multiply(rows, {weights_, 1, targets_}, g->rows(), targets_, sources_, {}, out);
  }
  input.add_gradient(result);
}

void detail::DenseConnection::propagate(Signal& input, Signal& output) {
  const auto rows = sparse_rows(input, exact());
  cpu::gather(rows, weights_, biases_, targets_, output.write_data());
  activity_.operations += rows.total * targets_;
}

void detail::DenseConnection::gather_gradient(Signal& input, Signal& output_gradient,
                                              float* gradient) {
  cpu::gather_transposed(sparse_rows(input, exact()), output_gradient.data(), targets_, gradient);
  add_bias_gradient(output_gradient);
}

// The gradient is dense, so this is worth it only where the order of sums must be fixed.
Tensor detail::DenseConnection::propagate_backward(Signal& output_gradient) {
  if (!exact()) return {};
  const Tensor target_major = weight.contiguous();
  const Tensor result =
      empty_rows({output_gradient.steps(), output_gradient.batch()}, sources_, placement());
  cpu::gather(sparse_rows(output_gradient, true), target_major.const_data_ptr<float>(), nullptr,
              sources_, result.mutable_data_ptr<float>());
  return result;
}

Module::OptionChange detail::DenseConnection::option_change(const std::string& option) const {
  const OptionChange shared = ConnectionLayerImpl::option_change(option);
  if (shared != OptionChange::unknown) return shared;
  if (option == "mask") return OptionChange::needs_reset_parameters;
  return option == "bias" || option.ends_with("features") ? OptionChange::refused : shared;
}

LinearImpl::LinearImpl(const LinearOptions& given) : Configured(given) {
  define(options.settings());
}

void LinearImpl::wire() {
  const Shape sizes = {options.out_features(), options.in_features()};
  const auto& given = options.mask();
  if (const auto problem = given ? expect_shape(sizes, given->tensor()) : ""; !problem.empty()) {
    throw OptionError({"mask"}, problem + "; a mask is [out_features, in_features]");
  }
  if (!given && named_buffers(false).contains("mask")) {
    throw OptionError({"mask"}, "cannot be taken away; give one of ones, or build a new module");
  }
  whole_targets_ = sizes[0];
  wire_dense(sizes, {1, 0}, options.bias(), static_cast<double>(sizes[0]));
  if (given) {
    put(mask, "mask", own_rows(given->tensor()) != 0);
    weight.mul_(mask);
  }
  if (!options.learn_delays()) return;
  if (!learned_delays_) learned_delays_ = std::make_shared<LearnedDelays>(*this);
  learned_delays_->start();
}

void LinearImpl::project_parameters() {
  if (learned_delays_) learned_delays_->project();
}

void LinearImpl::follow_children() {
  if (learned_delays_) learned_delays_->follow_changes();
}

Module::Role LinearImpl::role() const {
  if (learned_delays_) refuse_division("it learns its delays; fold() the network first");
  return DenseConnection::role();
}

LateralImpl::LateralImpl(const LateralOptions& given) : Configured(given) {
  define(options.settings());
}

void LateralImpl::wire() {
  const int64_t size = options.features();
  whole_targets_ = size;
  wire_dense({size, size}, {1, 0}, false, static_cast<double>(size));
  put(mask, "mask", (at::arange(size).unsqueeze(1) != own_rows(at::arange(size))).t());
  weight.mul_(mask);
}

SNN_REGISTER(module_types(), LinearImpl, "Linear", "a dense or masked connection",
             R"({"in_features": 6, "out_features": 5, "delay": 1, "max_delay": 3})");
SNN_REGISTER(module_types(), LateralImpl, "Lateral", "each neuron to all the others",
             R"({"features": 6, "delay": 2})");

}  // namespace snn
