#pragma once

#include "snn/core/state.h"
#include "snn/io/state_dict.h"
#include "snn/io/value.h"

namespace snn {

/// The entries that belong in a `state_dict`.
bool is_weight(const StateEntry& entry);
std::vector<StateEntry> weight_entries(const torch::nn::Module& module);

/// The present values of entries. CPU tensors are not copied.
Value::Dict entry_values(const std::vector<StateEntry>& entries);

/// Pairs entries with the tensors of the same names and checks every pair, changing nothing until
/// `apply`. That is what lets a failed load leave the model whole.
class Assignment {
 public:
  Assignment(const std::vector<StateEntry>& entries, const Value::Dict& tensors);

  const LoadReport& report() const { return report_; }
  bool empty() const { return pairs_.empty(); }
  /// Throws one `ShapeError` that lists everything that does not fit.
  void require_complete(const std::string& source, const std::string& cure) const;
  void apply() const;

 private:
  std::vector<std::pair<std::function<void(const Tensor&)>, Tensor>> pairs_;
  LoadReport report_;
};

}  // namespace snn
