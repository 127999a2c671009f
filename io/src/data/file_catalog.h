#pragma once

#include "data/formats/name_pattern.h"
#include "data/sample_source.h"

// The files of a data set with one sample in each, and what their folders, names or an index say of
// them.

namespace snn {

struct FolderTree {
  /// As paths from the root, in `list_folder`'s order.
  std::vector<std::string> files, empty_folders;
};
/// All that is not hidden, down to a limit of 16 levels.
FolderTree files_below(const std::filesystem::path& root);

struct FileCatalog {
  /// As paths from the root.
  std::vector<std::string> files;
  /// For each file, the split that its folders name.
  std::vector<Portion> portions;
  /// By the name of a field or column: its text for each file, or "".
  std::vector<std::pair<std::string, std::vector<std::string>>> fields;
  /// For each file of an index, its place there: "index.csv, line 7".
  std::vector<std::string> rows;
  /// The class folders that are empty.
  std::vector<std::filesystem::path> empty_classes;

  const std::vector<std::string>* find(const std::string& field) const;
};

/// The split that a path's folders name, as "seg_train/cat/1.png" does.
Portion portion_of_path(const std::filesystem::path& path);

/// The field "label" is the first folder in which the paths differ, apart from those of splits.
FileCatalog catalog_by_folders(const std::filesystem::path& root, const FolderTree& samples);
FileCatalog catalog_by_pattern(const std::filesystem::path& root, const FolderTree& samples,
                               const NamePattern& pattern);
/// The rows of a table if most of them name samples, and it has other columns too; otherwise 0.
size_t rows_of_index(const std::filesystem::path& file, const FolderTree& samples);
/// The fields are the columns of tables, one of which names the files: by path, or by name with or
/// without the extension. With several tables, their own names give the split.
FileCatalog catalog_by_index(const std::filesystem::path& root, const FolderTree& samples,
                             const std::vector<std::filesystem::path>& tables);

}  // namespace snn
