#pragma once

#include <cstddef>
#include <cstdint>
#include <filesystem>
#include <map>
#include <memory>
#include <string>
#include <string_view>
#include <utility>

namespace snn {

/// A read-only run of bytes that keeps its memory alive. Copies and slices share that memory.
class Bytes {
 public:
  Bytes() = default;
  Bytes(std::shared_ptr<const uint8_t> data, size_t size) : data_(std::move(data)), size_(size) {}
  explicit Bytes(std::string content);

  const uint8_t* data() const { return data_.get(); }
  size_t size() const { return size_; }
  std::string_view view() const { return {reinterpret_cast<const char*>(data()), size_}; }

  /// `size` bytes from `offset`. Throws a `FileError` if they are not all there.
  Bytes slice(uint64_t offset, uint64_t size) const;

 private:
  std::shared_ptr<const uint8_t> data_;
  size_t size_ = 0;
};

/// Takes the content of one file, in order. Nothing is visible before `commit`, and a writer that
/// is destroyed without it leaves the previous content whole.
class Writer {
 public:
  virtual ~Writer() = default;
  virtual void write(std::string_view bytes) = 0;
  virtual void commit() = 0;
};

/// Where files are read and written. Derive from it to keep checkpoints in a database, say.
class Store {
 public:
  virtual ~Store() = default;
  virtual Bytes open(const std::filesystem::path& path) = 0;
  virtual std::unique_ptr<Writer> create(const std::filesystem::path& path) = 0;
};

/// The file system. `open` maps the file. `create` makes missing folders and writes to a temporary
/// file, which `commit` flushes to the disk and renames. Like a write in place, it follows symbolic
/// links, keeps the file's permissions, and refuses a file that is write-protected.
class FileStore : public Store {
 public:
  Bytes open(const std::filesystem::path& path) override;
  std::unique_ptr<Writer> create(const std::filesystem::path& path) override;
};

/// Files held in memory. It must outlive its writers.
class MemoryStore : public Store {
 public:
  Bytes open(const std::filesystem::path& path) override;
  std::unique_ptr<Writer> create(const std::filesystem::path& path) override;

 private:
  std::map<std::filesystem::path, Bytes> files_;
};

}  // namespace snn
