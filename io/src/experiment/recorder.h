#pragma once

#include <fstream>
#include <map>

#include "snn/core/module.h"

namespace snn {

/// Appends what a simulation records to files as it goes, so that memory stays flat.
class Recorder {
 public:
  /// `lengths` is what `lengths()` returned when the run was saved. Files are truncated to them.
  explicit Recorder(const Description& lengths = Description::object());

  /// Adds `rows` along their first axis, to a `.npy` file or a CSV file with this `header`.
  void append(const std::filesystem::path& file, const Tensor& rows,
              const std::string& header = "");
  /// Syncs the files to disk, and returns each one's [rows, bytes] by its name.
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

}  // namespace snn
