#include "snn/io/store.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>
#include <system_error>

#include "files/file_lock.h"
#include "files/files.h"
#include "files/mapping.h"

namespace snn {
namespace {

namespace fs = std::filesystem;

std::string last_error() { return std::generic_category().message(errno); }

class Descriptor {
 public:
  explicit Descriptor(int id) : id_(id) {}
  Descriptor(const Descriptor&) = delete;
  Descriptor& operator=(const Descriptor&) = delete;
  ~Descriptor() {
    if (id_ >= 0) ::close(id_);
  }

  int get() const { return id_; }

 private:
  int id_;
};

/// Writes `path.partial` under a lock, so that writers of one path are serialised, and a killed
/// writer's file is reused by the next.
class FileWriter : public Writer {
 public:
  explicit FileWriter(const fs::path& path)
      : path_(path), partial_(path.string() + ".partial", LockedFile::IfBusy::wait) {
    copy_access(path_, partial_.path());
    check(::ftruncate(partial_.descriptor(), 0));
  }

  void write(std::string_view bytes) override {
    if (pending_.size() + bytes.size() > kBuffer) flush();
    if (bytes.size() > kBuffer) {
      put(bytes);
    } else {
      pending_ += bytes;
    }
  }

  void commit() override {
    flush();
    check(::fsync(partial_.descriptor()));
    check(::rename(partial_.path().c_str(), path_.c_str()));
    flush_to_disk(folder_of(path_));
  }

 private:
  static constexpr size_t kBuffer = 64 << 10;
  static constexpr off_t kWriteback = 1 << 20;

  void check(ssize_t result) const {
    if (result < 0) {
      throw RunError(path_.string(), ": cannot write: ", last_error(),
                     "; any previous file is unchanged");
    }
  }

  void flush() {
    put(pending_);
    pending_.clear();
  }

  void put(std::string_view bytes) {
    while (!bytes.empty()) {
      const ssize_t count = ::write(partial_.descriptor(), bytes.data(), bytes.size());
      if (count < 0 && errno == EINTR) continue;
      check(count);
      bytes.remove_prefix(static_cast<size_t>(count));
      written_ += count;
    }
#ifdef __linux__
    // The disk works while we produce the rest, which leaves little for fsync to wait for.
    if (written_ - started_ >= kWriteback) {
      ::sync_file_range(partial_.descriptor(), started_, written_ - started_,
                        SYNC_FILE_RANGE_WRITE);
      started_ = written_;
    }
#endif
  }

  fs::path path_;
  LockedFile partial_;
  std::string pending_;
  off_t written_ = 0, started_ = 0;
};

class MemoryWriter : public Writer {
 public:
  MemoryWriter(std::map<fs::path, Bytes>& files, fs::path path)
      : files_(&files), path_(std::move(path)) {}
  void write(std::string_view bytes) override { content_ += bytes; }
  void commit() override { (*files_)[path_] = Bytes(std::move(content_)); }

 private:
  std::map<fs::path, Bytes>* files_;
  fs::path path_;
  std::string content_;
};

}  // namespace

Bytes::Bytes(std::string content) : size_(content.size()) {
  const auto owner = std::make_shared<std::string>(std::move(content));
  data_ = {owner, reinterpret_cast<const uint8_t*>(owner->data())};
}

Bytes Bytes::slice(uint64_t offset, uint64_t size) const {
  if (offset > size_ || size > size_ - offset) {
    throw FileError("truncated or damaged: needs ", size, " bytes at offset ", offset,
                    ", but the data ends at ", size_);
  }
  return {{data_, data() + offset}, size};
}

Bytes FileStore::open(const fs::path& path) {
  const Descriptor file(::open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK));
  struct stat status {};
  if (file.get() < 0 || ::fstat(file.get(), &status) != 0) {
    throw FileError(path.string(), ": cannot read: ", last_error());
  }
  if (!S_ISREG(status.st_mode)) {
    throw FileError(path.string(), ": expected a file, but this is ",
                    S_ISDIR(status.st_mode) ? "a folder" : "a pipe or device");
  }
  const auto size = static_cast<size_t>(status.st_size);
  if (size == 0) return Bytes(std::string());
  Bytes bytes = map_file(file.get(), size);
  if (bytes.size() == 0) throw FileError(path.string(), ": cannot read: ", last_error());
  if (bytes.view().starts_with("version https://git-lfs")) {
    throw FileError(path.string(), ": this is a Git LFS pointer, not the file itself; fetch it ",
                    "with 'git lfs pull'");
  }
  return bytes;
}

std::unique_ptr<Writer> FileStore::create(const fs::path& path) {
  const fs::path target = follow_links(path);
  expect_replaceable(target);
  return writing(path, [&] { return std::make_unique<FileWriter>(target); });
}

Bytes MemoryStore::open(const fs::path& path) {
  const auto file = files_.find(path);
  if (file == files_.end()) throw FileError(path.string(), ": no such file in this memory store");
  return file->second;
}

std::unique_ptr<Writer> MemoryStore::create(const fs::path& path) {
  return std::make_unique<MemoryWriter>(files_, path);
}

}  // namespace snn
