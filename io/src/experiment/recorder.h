#pragma once

#include <fstream>
#include <map>

#include "snn/core/module.h"

namespace snn {

/// A name as a key in the JSON that a checkpoint keeps of a simulation, which must be UTF-8.
std::string json_key(const std::string& name);

/// Appends what a simulation records to files as it goes, so that memory stays flat.
class Recorder {
 public:
  /// `saved` is what `save()` returned with the checkpoint that the run resumes.
  explicit Recorder(Description saved = Description::object()) : saved_(std::move(saved)) {}

  /// A file is known by its name alone, so that it may move.
  static std::string name_of(const std::filesystem::path& file);
  /// Whether it has records in a file of this name.
  bool knows(const std::filesystem::path& file) const;
  /// The names of the files that were saved.
  std::vector<std::string> saved_files() const;
  /// Throws unless `file` still begins with the records that were saved.
  void expect_intact(const std::filesystem::path& file) const;

  /// Throws if more has been added to it since.
  void expect_unextended(const std::filesystem::path& file) const;

  /// Takes up a saved file, without what was written after the save. A new one is begun at `place`,
  /// from where it may be renamed to `file` at any time.
  void resume(const std::filesystem::path& file);
  void begin(const std::filesystem::path& file, const std::filesystem::path& place);

  /// Adds `rows` along their first axis, to a `.npy` file or a CSV file with this `header`.
  void append(const std::filesystem::path& file, const Tensor& rows,
              const std::string& header = "");
  /// Syncs the files to disk, and returns each one's [rows, bytes, checksum] by its name.
  Description save();

 private:
  struct Table {
    std::filesystem::path path;
    std::fstream file = {};
    int64_t rows = 0;
  };

  std::pair<int64_t, int64_t> saved_length(const std::filesystem::path& file) const;

  Description saved_;
  std::map<std::string, Table> tables_;
};

}  // namespace snn
