#pragma once

#include <filesystem>
#include <string>

namespace snn::app {

/// The folder that a run writes into, locked against other runs while this object lives.
///
/// Without `--out` it is the first unused of `runs/NAME`, `runs/NAME-2`, ..., or on resuming the
/// last used. A folder that holds results is taken only to resume or overwrite them.
class RunFolder {
 public:
  RunFolder(const std::string& out, const std::string& name, bool resume, bool overwrite);
  RunFolder(const RunFolder&) = delete;
  RunFolder& operator=(const RunFolder&) = delete;
  ~RunFolder();

  const std::filesystem::path& path() const { return path_; }
  std::filesystem::path operator/(const std::string& name) const { return path_ / name; }

 private:
  bool lock();

  std::filesystem::path path_;
  int descriptor_ = -1;
};

}  // namespace snn::app
