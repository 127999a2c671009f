#pragma once

#include <filesystem>
#include <memory>

namespace snn {

/// A file that is open for writing and locked against all other `LockedFile`s, in this process or
/// on any machine that shares the file system. The lock ends with its process, so none goes stale.
class LockedFile {
 public:
  enum class IfBusy : uint8_t { wait, give_up };

  /// Creates the file and its folder if need be. Throws a `std::system_error` if it cannot.
  LockedFile(std::filesystem::path path, IfBusy if_busy);
  LockedFile(const LockedFile&) = delete;
  LockedFile& operator=(const LockedFile&) = delete;
  /// Removes the file, unless it has been renamed.
  ~LockedFile();

  /// False if it gave up.
  bool held() const { return descriptor_ >= 0; }
  /// False once the file, or a folder above it, has been renamed or removed.
  bool is_named() const;
  int descriptor() const { return descriptor_; }
  const std::filesystem::path& path() const { return path_; }

 private:
  std::filesystem::path path_;
  int descriptor_ = -1;
};

/// Excludes other writers of `file`, through a file `NAME.lock` beside it.
std::unique_ptr<LockedFile> lock_beside(const std::filesystem::path& file,
                                        LockedFile::IfBusy if_busy);

}  // namespace snn
