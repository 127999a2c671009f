#include "snn/modules/linear.h"

#include "connections/learned_delays.h"
#include "cpu/changes.h"

namespace snn {
namespace {

cpu::SparseRows sparse_rows(Signal& signal, bool exact) {
  return {signal.events(), signal.steps(),    signal.batch(),
          signal.width(),  signal.activity(), exact};
}

}  // namespace

Shape detail::DenseConnection::bind_sources(const Shape& sources) {
  targets_ = weight.size(0);
  sources_ = weight.size(1);
  expect_input(sources_, sources);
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

// A matrix product reuses each weight that it loads across many rows, which the gather cannot.
bool detail::DenseConnection::prefers_events(Signal& input) const {
  constexpr int64_t kFewRows = 4;
  constexpr double kDense = 0.4;
  if (input.rows() <= kFewRows) return true;
  const double firing =
      static_cast<double>(input.activity()) / static_cast<double>(input.rows() * sources_);
  // Nearly constant spikes have few changes: all in the first step, and then two for each gap.
  const double changes = 1 / static_cast<double>(input.steps()) + 2 * (1 - firing);
  return firing < kDense ||
         (changes < kDense && cpu::may_use_changes(sparse_rows(input, false), targets_));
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
