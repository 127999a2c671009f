#pragma once

#include <filesystem>
#include <map>
#include <vector>

namespace snn {

/// Replaces several files as one. New content waits under a pending name until `commit`, which
/// first records its plan, so that the next `StagedFiles` of the folder can finish it after a kill.
/// The caller keeps other writers out of the folder.
class StagedFiles {
 public:
  /// Finishes any commit that was interrupted in `folder`.
  explicit StagedFiles(std::filesystem::path folder);
  StagedFiles(const StagedFiles&) = delete;
  StagedFiles& operator=(const StagedFiles&) = delete;
  /// Discards what is still pending.
  ~StagedFiles();

  /// Makes an empty file that will replace `file`, with its permissions, and returns its path.
  /// `file` may be in another folder.
  std::filesystem::path stage(const std::filesystem::path& file);
  bool empty() const { return pending_.empty(); }

  /// Puts the staged files in place, and removes those of the folder's `obsolete` files that they
  /// do not replace. The file behind a symbolic link is never removed.
  void commit(const std::vector<std::filesystem::path>& obsolete);

  /// Where the content for `file` waits.
  static std::filesystem::path pending_name(const std::filesystem::path& file);

 private:
  void finish_commit() const;

  std::filesystem::path folder_;
  std::map<std::filesystem::path, std::filesystem::path> pending_;  // by the file that it replaces
};

}  // namespace snn
