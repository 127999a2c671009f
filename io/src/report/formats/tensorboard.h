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

/// The bytes of a TensorBoard event file. More scalars only add to their end. With `restart`, a
/// TensorBoard that is open forgets what it has read from the folder's earlier files.
std::string tensorboard_events(const std::vector<LoggedScalar>& scalars, bool restart = false);

}  // namespace snn
