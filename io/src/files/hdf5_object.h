#pragma once

#include <vector>

#include "files/hdf5_heap.h"
#include "files/hdf5_library.h"

namespace snn {

/// The half of `Hdf5Node` that calls libhdf5, inside the sandbox. It is for one thread.
class Hdf5Object : Hdf5Calls {
 public:
  /// The root group.
  explicit Hdf5Object(const std::filesystem::path& file);
  /// What `path` names in the file of `root`.
  Hdf5Object(const Hdf5Object& root, const std::string& path);

  bool has(const std::string& name) const;
  bool is_link(const std::string& name) const;
  std::vector<std::string> names() const;
  std::string attribute(const std::string& name) const;
  bool is_group() const;
  bool is_text() const;
  std::vector<int64_t> shape() const;
  std::vector<std::string> fields() const;
  std::vector<std::string> texts() const;
  std::vector<double> rows(int64_t first, int64_t count, const std::string& field) const;
  std::vector<double> ragged_row(int64_t row) const;

 private:
  Hdf5Handle inside_file() const;
  Hdf5Handle reference_type() const;
  std::vector<int64_t> chunk_shape() const;
  void expect_stored(int64_t size) const;
  void expect_sound_layout(int64_t rows, size_t element_size) const;
  void expect_number(int64_t type) const;
  void expect_filters() const;
  std::vector<std::string_view> lists(int64_t first, int64_t rows, size_t count,
                                      size_t element_size) const;
  void read(int64_t type, size_t element_size, int64_t first, int64_t count, void* into) const;

  Hdf5Handle handle_;
  std::shared_ptr<Hdf5Heap> heap_;
  int64_t file_size_;
  std::string path_;
};

}  // namespace snn
