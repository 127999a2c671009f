#pragma once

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

/// A pattern for the ends of paths, such as "{label}_{speaker}_#" or "{label}/*". `{name}` is a
/// field,
/// `*` any text, and `#` digits; none of them spans a '/'. The extension may be left out.
class NamePattern {
 public:
  explicit NamePattern(const std::string& pattern);

  const std::vector<std::string>& fields() const { return fields_; }
  /// The value of each field, if the path matches. Each is as short as it can be.
  std::optional<std::vector<std::string>> match(std::string_view path) const;

 private:
  struct Piece {
    enum Kind : uint8_t { literal, field, anything, digits } kind;
    std::string text = {};
  };
  struct Attempt;

  std::vector<Piece> pieces_;
  std::vector<std::string> fields_;
  size_t slashes_ = 0;
};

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
/// The fields are the columns of tables, one of which names the files: by path, or by name with or
/// without the extension. With several tables, their own names give the split.
FileCatalog catalog_by_index(const std::filesystem::path& root, const FolderTree& samples,
                             const std::vector<std::filesystem::path>& tables);

}  // namespace snn
