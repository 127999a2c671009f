#include "snn/io/store.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>
#include <system_error>

#include "snn/core/error.h"

namespace snn {
namespace {

namespace fs = std::filesystem;

std::string last_error() { return std::generic_category().message(errno); }

class Descriptor {
 public:
  explicit Descriptor(int id = -1) : id_(id) {}
  Descriptor(const Descriptor&) = delete;
  Descriptor& operator=(const Descriptor&) = delete;
  ~Descriptor() { reset(-1); }

  void reset(int id) {
    if (id_ >= 0) ::close(id_);
    id_ = id;
  }
  int get() const { return id_; }

 private:
  int id_;
};

/// Writes `path.partial` under a lock, so that writers of one path are serialised, and a killed
/// writer's file is reused by the next.
class FileWriter : public Writer {
 public:
  explicit FileWriter(fs::path path) : path_(std::move(path)) {
    std::error_code error;
    if (fs::is_symlink(path_, error)) path_ = fs::weakly_canonical(path_, error);
    if (fs::exists(path_, error) && !fs::is_regular_file(path_, error)) {
      throw FileError(path_.string(), ": cannot write: it exists and is not a regular file");
    }
    partial_ = path_.string() + ".partial";
    folder_ = path_.has_parent_path() ? path_.parent_path() : ".";
    fs::create_directories(folder_, error);
    do {
      file_.reset(::open(partial_.c_str(), O_WRONLY | O_CREAT | O_CLOEXEC | O_NOFOLLOW, 0666));
      if (file_.get() < 0) throw FileError(path_.string(), ": cannot write: ", last_error());
      ::flock(file_.get(), LOCK_EX);
    } while (!holds_partial());
    check(::ftruncate(file_.get(), 0));
  }

  ~FileWriter() override {
    if (!committed_) ::unlink(partial_.c_str());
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
    check(::fsync(file_.get()));
    check(::rename(partial_.c_str(), path_.c_str()));
    committed_ = true;
    const Descriptor folder(::open(folder_.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
    if (folder.get() >= 0) ::fsync(folder.get());
  }

 private:
  static constexpr size_t kBuffer = 64 << 10;
  static constexpr off_t kWriteback = 8 << 20;

  /// False if the writer before us renamed the file while we waited for its lock.
  bool holds_partial() const {
    struct stat held {};
    struct stat named {};
    return ::fstat(file_.get(), &held) == 0 && ::stat(partial_.c_str(), &named) == 0 &&
           held.st_ino == named.st_ino;
  }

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
      const ssize_t count = ::write(file_.get(), bytes.data(), bytes.size());
      if (count < 0 && errno == EINTR) continue;
      check(count);
      bytes.remove_prefix(static_cast<size_t>(count));
      written_ += count;
    }
#ifdef __linux__
    // The disk works while we produce the rest, which leaves little for fsync to wait for.
    if (written_ - started_ >= kWriteback) {
      ::sync_file_range(file_.get(), started_, written_ - started_, SYNC_FILE_RANGE_WRITE);
      started_ = written_;
    }
#endif
  }

  fs::path path_, partial_, folder_;
  Descriptor file_;
  std::string pending_;
  off_t written_ = 0, started_ = 0;
  bool committed_ = false;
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
  void* memory = ::mmap(nullptr, size, PROT_READ, MAP_PRIVATE, file.get(), 0);
  if (memory == MAP_FAILED) throw FileError(path.string(), ": cannot read: ", last_error());
  Bytes bytes({static_cast<const uint8_t*>(memory),
               [memory, size](const uint8_t*) { ::munmap(memory, size); }},
              size);
  if (bytes.view().starts_with("version https://git-lfs")) {
    throw FileError(path.string(), ": this is a Git LFS pointer, not the file itself; fetch it ",
                    "with 'git lfs pull'");
  }
  return bytes;
}

std::unique_ptr<Writer> FileStore::create(const fs::path& path) {
  return std::make_unique<FileWriter>(path);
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
