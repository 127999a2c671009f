#pragma once

#include <filesystem>
#include <optional>
#include <string>

#include "files/file_lock.h"
#include "files/staged_files.h"
#include "report/formats/tensorboard.h"

namespace snn {

/// The folder that a run writes into, locked against other runs while this object lives. Results
/// that it is to overwrite stay as they are until the first `commit`.
///
/// If `out` is empty, it is the first unused of `runs/NAME`, `runs/NAME-2`, ... after the last
/// used, or to resume or overwrite, that one. A folder that holds results is taken only to resume
/// or overwrite them.
class RunFolder {
 public:
  RunFolder(const std::string& out, const std::string& name, bool resume, bool overwrite);
  RunFolder(const RunFolder&) = delete;
  RunFolder& operator=(const RunFolder&) = delete;
  /// Removes the folders that it has made, if nothing was written into them.
  ~RunFolder();

  /// The folder that a run would resume in.
  static std::filesystem::path to_resume(const std::string& out, const std::string& name);

  const std::filesystem::path& path() const { return path_; }
  std::filesystem::path operator/(const std::string& name) const { return path_ / name; }

  /// The path of a result that is about to be written. If `commit` removed a link there, it is
  /// back.
  std::filesystem::path to_write(const std::string& name) const;
  /// Throws if the folder has been moved or removed, since its path may now be another run's.
  void expect_in_place() const;

  /// Writes a random text into the lock, and returns it. `has_mark` tells another process whether
  /// `path` is the same folder for it.
  std::string mark() const;
  static bool has_mark(const std::filesystem::path& path, const std::string& mark);

  /// Moves any results into a new subfolder, and returns that.
  std::optional<std::filesystem::path> set_aside();

  /// Whether it still holds the results that this run overwrites.
  bool holds_old_results() const { return !old_results_.empty(); }
  /// Where to write `file`, so that it takes its place at the next `commit`.
  std::filesystem::path stage(const std::filesystem::path& file) { return staged_->stage(file); }
  bool needs_commit() const { return holds_old_results() || !staged_->empty(); }
  /// Puts the staged files in place of the old results, all at once.
  void commit();
  /// Gives results that have been written again the permissions of those that `commit` removed.
  void restore_permissions();

  /// Sets the content of a log file. If the old content is a prefix of the new, it only appends, so
  /// that `tail -f` and TensorBoard can follow the file.
  void write_log(const std::string& name, const std::string& content) const;
  /// The same for TensorBoard's event file, given all the scalars so far.
  void write_scalars(const std::vector<LoggedScalar>& scalars) const;

 private:
  void choose_numbered(const std::string& name, bool fresh);
  bool lock();
  void unlock();
  void choose_scalars_file(bool fresh);

  std::filesystem::path path_;
  std::vector<std::filesystem::path> made_, old_results_;
  std::map<std::filesystem::path, std::filesystem::perms> removed_;
  std::map<std::filesystem::path, std::filesystem::path> links_;  // their targets
  std::optional<LockedFile> lock_;
  std::optional<StagedFiles> staged_;
  std::string scalars_file_;
};

}  // namespace snn
