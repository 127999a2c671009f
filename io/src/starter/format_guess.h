#pragma once

#include <filesystem>
#include <map>

#include "data/file_catalog.h"

namespace snn {

/// The description of a data set, as far as it has been worked out.
struct FormatGuess {
  /// It starts as what the user has given, which stands.
  Description format;
  /// What each guess means, by the key of its option.
  std::map<std::string, std::string> remarks = {};

  std::string type() const { return format.value("type", ""); }
  bool has(const char* key) const { return format.contains(key); }
  void offer(const char* key, Description value, std::string remark = {}) {
    if (has(key)) return;
    format[key] = std::move(value);
    remarks[key] = std::move(remark);
  }
};

/// Finds the layout of the data at `path`, and where its targets are.
FormatGuess guess_format(const std::filesystem::path& path, const Description& given);

/// For a `Table` or `Series`: which of the two, the target, and the columns to leave out.
void guess_table(const std::filesystem::path& path, FormatGuess& guess);

/// For the `samples` among `all` that is below `root`: the index, folders or pattern with their
/// labels.
void guess_labels(const std::filesystem::path& root, const FolderTree& all,
                  const FolderTree& samples, FormatGuess& guess);

/// Keeps warnings quiet while it lives, for attempts that may come to nothing.
class Muted {
 public:
  Muted() : previous_(set_warning_handler([](const std::string& /*message*/) {})) {}
  Muted(const Muted&) = delete;
  Muted& operator=(const Muted&) = delete;
  ~Muted() { set_warning_handler(previous_); }

 private:
  WarningHandler previous_;
};

}  // namespace snn
