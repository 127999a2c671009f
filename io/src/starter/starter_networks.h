#pragma once

#include "snn/core/options.h"

// The networks that `snn init` writes. Their settings were chosen on the validation splits of the
// data sets in docs/results.md.

namespace snn {

/// What a network has to do.
struct StarterTask {
  Shape input;    ///< of one step
  int64_t steps;  ///< of a sequence; 0 for a still sample
  int64_t outputs, samples;
  bool numbers, per_step;
  double input_scale;  ///< the root mean square of the inputs
};

struct StarterNetwork {
  std::string summary;
  /// The value of the key `network`, as indented lines of YAML.
  std::string yaml;
  int64_t shown_steps = 0;  ///< of a still sample
  int64_t batch_size = 32, epochs = 1;
  double lr = 0, label_smoothing = 0;
  /// Of the member `direct`, if there is one.
  std::optional<double> direct_lr = {};
  bool recurrent = false;
};

/// One that trains in a few minutes on two cores, unless a single epoch takes longer.
StarterNetwork starter_network(const StarterTask& task);

}  // namespace snn
