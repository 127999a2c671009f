#pragma once

#include <filesystem>
#include <memory>
#include <string>
#include <vector>

#include "snn/io/value.h"

namespace snn {

bool is_hdf5(const Bytes& file);

/// A group or data set of an HDF5 file that is open for reading. libhdf5 trusts what it reads, so
/// it runs in a `Sandbox`. Links and storage that lead outside the file are refused. Errors name
/// the node, but not the file. Any thread may use it.
class Hdf5Node {
 public:
  /// The most numbers that one call returns.
  static constexpr int64_t kMaxElements = int64_t{1} << 28;

  /// A file may declare `kUnchecked` elements, plus `kMaxPerByte` for each byte that stores them.
  static constexpr int64_t kUnchecked = 1 << 20, kMaxPerByte = 4096;

  /// The root group.
  explicit Hdf5Node(const std::filesystem::path& file);

  bool has(const std::string& name) const;
  /// Whether a member only points to another place.
  bool is_link(const std::string& name) const;
  Hdf5Node operator[](const std::string& name) const;
  /// The members of a group, sorted.
  std::vector<std::string> names() const;
  /// The text of an attribute, or "".
  std::string attribute(const std::string& name) const;

  /// "/events/x", or "" for the root.
  const std::string& path() const { return path_; }
  int64_t file_size() const;
  bool is_group() const { return is_group_; }
  bool is_text() const;
  /// Of a data set.
  const std::vector<int64_t>& shape() const { return shape_; }
  /// The fields of a data set of records, or none.
  std::vector<std::string> fields() const;
  /// The strings of a data set in row-major order.
  std::vector<std::string> texts() const;
  /// The numbers of a data set, or of one field, in row-major order: all, or `count` rows from
  /// `first`.
  std::vector<double> numbers() const;
  std::vector<double> rows(int64_t first, int64_t count, const std::string& field = {}) const;
  /// One row of a data set whose rows differ in length.
  std::vector<double> ragged_row(int64_t row) const;

 private:
  struct File;

  Hdf5Node(std::shared_ptr<const File> file, std::string path);
  template <auto kMethod, class... Arguments>
  auto ask(int64_t numbers, const Arguments&... arguments) const;

  std::shared_ptr<const File> file_;
  std::string path_;
  bool is_group_;
  std::vector<int64_t> shape_;
};

/// The content of an HDF5 file for a dictionary. Dictionaries become groups; arrays, numbers, texts
/// and rectangular lists of texts become data sets.
std::string format_hdf5(const Value& tree);

}  // namespace snn
