#pragma once

#include <cstdint>
#include <string>
#include <vector>

namespace snn {

struct LoggedScalar {
  std::string tag;
  int64_t step;
  /// Seconds since 1970.
  double time;
  double value;
};

/// The bytes of a TensorBoard event file. More scalars only add to their end.
std::string tensorboard_events(const std::vector<LoggedScalar>& scalars);

}  // namespace snn
