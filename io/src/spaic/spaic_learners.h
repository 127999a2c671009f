#pragma once

#include "snn/io/checkpoint.h"
#include "spaic/spaic_layout.h"

namespace snn::spaic {

/// A model's rules, optimiser and schedule in SPAIC's dialect.
struct Learners {
  std::vector<Description> entries;
  /// What they need of other entries: options of connections, the steps of a run, and a reward node
  /// for each of these rules.
  std::map<const Unit*, Description> bounds;
  std::vector<double> run_lengths;
  std::vector<Description> rewarded;
};

Learners write_learners(const Model& model, const Circuit& circuit, const Layout& layout);

}  // namespace snn::spaic
