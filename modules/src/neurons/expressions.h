#pragma once

#include <unordered_map>

#include "snn/modules/dynamics.h"

namespace snn {

/// Records what a model's equations compute. While one lives, this thread's operations on its
/// symbols, which are `TensorValue`s without data, add to its terms instead of computing.
class Expressions {
 public:
  struct Term {
    /// "symbol", "number", or an operator or function of `TensorValue`; "negate" is the unary
    /// minus.
    std::string operation;
    std::vector<size_t> operands = {};  // earlier terms
    std::string name = {};              // of a symbol
    double number = 0;
  };

  Expressions();
  Expressions(const Expressions&) = delete;
  Expressions& operator=(const Expressions&) = delete;
  ~Expressions();

  TensorValue symbol(std::string name) {
    return add({.operation = "symbol", .name = std::move(name)});
  }
  /// It throws for a value that was computed from a symbol in any other way than by those
  /// operations.
  size_t term_of(const TensorValue& value);
  const std::vector<Term>& terms() const { return terms_; }

  /// The result of an operation, if it is to be recorded.
  static std::optional<TensorValue> record(const char* operation,
                                           std::initializer_list<const TensorValue*> operands);

 private:
  TensorValue add(Term term);

  std::vector<Term> terms_;
  std::vector<Tensor> handles_;  // kept, so that no address is used twice
  std::unordered_map<const void*, size_t> by_handle_;
};

}  // namespace snn
