#include "neurons/expressions.h"

#include <torch/types.h>

namespace snn {
namespace {

thread_local Expressions* recording_expressions = nullptr;

bool is_number(const TensorValue& value, double number) {
  return !value.raw.is_meta() && value.raw.numel() == 1 && value.raw.item<double>() == number;
}

// The operand that an operation leaves as it is, if there is one.
const TensorValue* unchanged_by(std::string_view operation, const TensorValue& a,
                                const TensorValue& b) {
  const double neutral = operation == "+" || operation == "-"   ? 0
                         : operation == "*" || operation == "/" ? 1
                                                                : NAN;
  if (is_number(b, neutral)) return &a;
  return is_number(a, neutral) && (operation == "+" || operation == "*") ? &b : nullptr;
}

}  // namespace

Expressions::Expressions() { recording_expressions = this; }
Expressions::~Expressions() { recording_expressions = nullptr; }

TensorValue Expressions::add(Term term) {
  const Tensor& handle = handles_.emplace_back(at::empty({}, at::kMeta));
  by_handle_[handle.unsafeGetTensorImpl()] = terms_.size();
  terms_.push_back(std::move(term));
  return handle;
}

size_t Expressions::term_of(const TensorValue& value) {
  if (const auto known = by_handle_.find(value.raw.unsafeGetTensorImpl());
      known != by_handle_.end())
    return known->second;
  if (!value.raw.defined() || value.raw.is_meta() || value.raw.numel() != 1)
    throw Error("its equations use tensor operations of their own");
  terms_.push_back({.operation = "number", .number = value.raw.item<double>()});
  return terms_.size() - 1;
}

std::optional<TensorValue> Expressions::record(const char* operation,
                                               std::initializer_list<const TensorValue*> operands) {
  Expressions* const self = recording_expressions;
  if (!self || std::ranges::none_of(operands, [](auto* one) { return one->raw.is_meta(); }))
    return std::nullopt;
  const auto* given = operands.begin();
  if (operands.size() == 2) {
    if (const TensorValue* same = unchanged_by(operation, *given[0], *given[1])) return *same;
  }
  Term term{operation};
  for (const TensorValue* operand : operands) term.operands.push_back(self->term_of(*operand));
  return self->add(std::move(term));
}

}  // namespace snn
