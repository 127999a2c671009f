#pragma once

#include "experiment/run.h"

namespace snn {

/// What makes a simulation the same run, besides the network that its checkpoint compares: the seed
/// or the first weights, the rules, and the input so far. All calls are collective.
class SimulationIdentity {
 public:
  /// Without a `seed`, the weights count. `input` is `[T, B, ...]` or undefined.
  SimulationIdentity(const Model& model, std::optional<int64_t> seed, Tensor input);

  /// What a checkpoint records of it after so many steps.
  Description after(int64_t steps);

  void expect_same_on_all_ranks(const Run& run) const;
  /// Throws unless the checkpoint `file`, with these `contents` after so many `steps`, is of this
  /// run. The model must not have been changed yet.
  void expect_same_as(const Value& contents, const std::filesystem::path& file, int64_t steps);

 private:
  Description rules() const;
  Description input_until(int64_t steps);
  std::string weights() const;

  const Model* model_;
  std::optional<int64_t> seed_;
  std::string first_weights_;
  Tensor input_;
  int64_t summed_steps_ = 0;
  uint32_t input_sum_ = 0;
};

}  // namespace snn
