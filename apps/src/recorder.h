#pragma once

#include <fstream>
#include <map>

#include "snn/core/module.h"

namespace snn::app {

/// Appends what a simulation records to files as it goes, so that memory stays flat.
class Recorder {
 public:
  /// `lengths` is what `lengths()` gave when the run was saved; anything later in the files goes.
  explicit Recorder(const Description& lengths = Description::object());

  /// Adds `rows` along their first axis, to a `.npy` file or a CSV file with this `header`.
  void append(const std::filesystem::path& file, const Tensor& rows,
              const std::string& header = "");
  /// Makes the files durable, and gives their rows and bytes by name.
  Description lengths();

 private:
  struct Table {
    std::filesystem::path path;
    std::fstream file = {};
    int64_t rows = 0;
  };

  Table& open(const std::filesystem::path& file);

  Description saved_;
  std::map<std::string, Table> tables_;
};

}  // namespace snn::app
