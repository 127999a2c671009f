#include "snn/modules/dynamics.h"

#include <torch/types.h>

#include "neurons/expressions.h"

namespace snn {

using TV = TensorValue;

TensorValue::TensorValue() = default;
TensorValue::TensorValue(Tensor value) : raw(std::move(value)) {}
TensorValue::TensorValue(const TensorValue&) = default;
TensorValue::TensorValue(TensorValue&&) noexcept = default;
TensorValue& TensorValue::operator=(const TensorValue&) = default;
TensorValue& TensorValue::operator=(TensorValue&&) noexcept = default;
TensorValue::~TensorValue() = default;
TensorValue::TensorValue(double value) : raw(at::scalar_tensor(value, at::kDouble)) {}

namespace {

// A literal: it goes into an operator as a scalar, so that it is never copied to a device.
bool is_literal(const TV& value) { return value.raw.dim() == 0 && value.raw.is_cpu(); }

template <class Compute>
TV computed(const char* operation, std::initializer_list<const TV*> operands,
            const Compute& compute) {
  auto recorded = Expressions::record(operation, operands);
  return recorded ? *std::move(recorded) : TV(compute());
}

}  // namespace

TV operator+(const TV& a, const TV& b) {
  return computed("+", {&a, &b}, [&] { return a.raw + b.raw; });
}
TV operator-(const TV& a, const TV& b) {
  return computed("-", {&a, &b}, [&] { return a.raw - b.raw; });
}
TV operator*(const TV& a, const TV& b) {
  return computed("*", {&a, &b}, [&] { return a.raw * b.raw; });
}
TV operator/(const TV& a, const TV& b) {
  return computed("/", {&a, &b}, [&] { return a.raw / b.raw; });
}
TV operator>(const TV& a, const TV& b) {
  return computed(">", {&a, &b}, [&] { return a.raw > b.raw; });
}
TV operator>=(const TV& a, const TV& b) {
  return computed(">=", {&a, &b}, [&] { return a.raw >= b.raw; });
}
TV operator<(const TV& a, const TV& b) {
  return computed("<", {&a, &b}, [&] { return a.raw < b.raw; });
}
TV operator<=(const TV& a, const TV& b) {
  return computed("<=", {&a, &b}, [&] { return a.raw <= b.raw; });
}
TV operator-(const TV& a) {
  return computed("negate", {&a}, [&] { return -a.raw; });
}
TV abs(const TV& a) {
  return computed("abs", {&a}, [&] { return a.raw.abs(); });
}
TV exp(const TV& a) {
  return computed("exp", {&a}, [&] { return a.raw.exp(); });
}

TV min(const TV& a, const TV& b) {
  if (auto recorded = Expressions::record("min", {&a, &b})) return *recorded;
  return is_literal(b) ? a.raw.clamp_max(b.raw.item()) : at::minimum(a.raw, b.raw);
}

TV max(const TV& a, const TV& b) {
  if (auto recorded = Expressions::record("max", {&a, &b})) return *recorded;
  return is_literal(b) ? a.raw.clamp_min(b.raw.item()) : at::maximum(a.raw, b.raw);
}

TV where(const TV& mask, const TV& yes, const TV& no) {
  if (is_literal(mask)) return mask.raw.item<bool>() ? yes : no;
  if (auto recorded = Expressions::record("where", {&mask, &yes, &no})) return *recorded;
  if (is_literal(yes) && !is_literal(no) && no.raw.sizes() == mask.raw.sizes()) {
    return no.raw.masked_fill(mask.raw, yes.raw.item());
  }
  const auto fill = [&](const TV& value) {
    if (!is_literal(value)) return value.raw;
    return at::full({}, value.raw.item(), value.raw.options().device(mask.raw.device()));
  };
  return at::where(mask.raw, fill(yes), fill(no));
}

// x <- x - dt rate x overshoots beyond dt rate = 1, and grows without bound beyond 2.
void detail::expect_stable(const std::string& option, const Tensor& rate, double dt) {
  const double fastest = rate.numel() ? rate.max().item<double>() : 0;
  if (dt * fastest <= 1 + 1e-6) return;
  throw UnstableStep({option}, concat("gives a time constant of ", 1 / fastest, " ms, for which ",
                                      "forward Euler is unstable at dt = ", dt,
                                      " ms; make dt at most that, or the time constant longer"));
}

Leak::Leak(const std::string& name, const std::optional<Values>& given_decay,
           const std::optional<Values>& tau, const std::string& form, double dt, double fallback) {
  if (given_decay && tau) {
    throw OptionError({name + "tau"}, concat("give either this or ", name, "decay, not both"));
  }
  const bool euler = form == "exponential";
  if (tau && euler) detail::expect_stable(name + "tau", 1 / tau->tensor(), dt);
  if (tau) {
    decay = euler ? 1 - dt / tau->tensor() : (-dt / tau->tensor()).exp();
  } else {
    decay = given_decay.value_or(fallback).tensor();
  }
  scale = euler ? 1 - decay : at::ones({}, at::kDouble);
}

}  // namespace snn
