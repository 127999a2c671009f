#pragma once

#include <filesystem>
#include <memory>
#include <string>
#include <vector>

#include "files/hdf5_heap.h"
#include "snn/io/value.h"

namespace snn {

bool is_hdf5(const Bytes& file);

/// A group or data set of an HDF5 file that is open for reading. Links and storage that lead
/// outside the file are refused. Errors name the node, but not the file.
class Hdf5Node {
 public:
  /// The most numbers that one call returns.
  static constexpr int64_t kMaxElements = int64_t{1} << 28;

  /// A file may declare `kUnchecked` elements, plus `kMaxPerByte` for each byte that stores them.
  static constexpr int64_t kUnchecked = 1 << 20, kMaxPerByte = 4096;

  /// The root group.
  explicit Hdf5Node(const std::filesystem::path& file);

  bool has(const std::string& name) const;
  Hdf5Node operator[](const std::string& name) const;
  /// The members of a group, sorted.
  std::vector<std::string> names() const;

  int64_t file_size() const;
  bool is_group() const;
  bool is_text() const;
  std::vector<int64_t> shape() const;
  /// The strings of a data set in row-major order.
  std::vector<std::string> texts() const;
  /// The numbers of a data set in row-major order: all, or `count` rows from `first`.
  std::vector<double> numbers() const;
  std::vector<double> rows(int64_t first, int64_t count) const;
  /// One row of a data set whose rows differ in length.
  std::vector<double> ragged_row(int64_t row) const;

 private:
  friend class Hdf5Writer;

  Hdf5Node() = default;
  using Handle = std::shared_ptr<const int64_t>;

  Hdf5Node(Handle handle, std::shared_ptr<Hdf5Heap> heap, std::string path)
      : handle_(std::move(handle)), heap_(std::move(heap)), path_(std::move(path)) {}
  void expect_stored(int64_t size) const;
  void expect_sound_layout(int64_t rows, size_t element_size) const;
  void expect_number(int64_t type) const;
  std::vector<std::string_view> lists(int64_t first, int64_t rows, size_t count,
                                      size_t element_size) const;
  Handle own(int64_t id) const;
  void check(int64_t status) const;
  void read(int64_t type, int64_t first, int64_t count, void* into) const;

  Handle handle_;
  std::shared_ptr<Hdf5Heap> heap_;
  std::string path_;
};

/// The content of an HDF5 file for a dictionary. Dictionaries become groups; arrays, numbers, texts
/// and rectangular lists of texts become data sets.
std::string format_hdf5(const Value& tree);

}  // namespace snn
