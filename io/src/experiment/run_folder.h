#pragma once

#include <filesystem>
#include <string>

#include "report/formats/tensorboard.h"

namespace snn {

/// The folder that a run writes into, locked against other runs while this object lives.
///
/// If `out` is empty, it is the first unused of `runs/NAME`, `runs/NAME-2`, ..., or on resuming the
/// last used. A folder that holds results is taken only to resume or overwrite them.
class RunFolder {
 public:
  RunFolder(const std::string& out, const std::string& name, bool resume, bool overwrite);
  RunFolder(const RunFolder&) = delete;
  RunFolder& operator=(const RunFolder&) = delete;
  ~RunFolder();

  const std::filesystem::path& path() const { return path_; }
  std::filesystem::path operator/(const std::string& name) const { return path_ / name; }

  /// Sets the content of a log file. If the old content is a prefix of the new, it only appends, so
  /// that `tail -f` and TensorBoard can follow the file.
  void write_log(const std::string& name, const std::string& content) const;
  /// The same for TensorBoard's event file, given all the scalars so far.
  void write_scalars(const std::vector<LoggedScalar>& scalars) const;

 private:
  bool lock();

  std::filesystem::path path_;
  int descriptor_ = -1;
};

}  // namespace snn
