#include "files/file_lock.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>

#include "files/files.h"

namespace snn {
namespace {

// A record lock on a regular file, since NFS passes no other kind to its server. Unlike a classic
// one, a lock of the open file description also excludes other threads. Returns 0 or the error.
int lock_records(int descriptor, LockedFile::IfBusy if_busy) {
  struct flock whole {};
  whole.l_type = F_WRLCK;
  const int command = if_busy == LockedFile::IfBusy::wait ? F_OFD_SETLKW : F_OFD_SETLK;
  while (::fcntl(descriptor, command, &whole) != 0) {
    if (errno != EINTR) return errno;
  }
  return 0;
}

}  // namespace

LockedFile::LockedFile(std::filesystem::path path, IfBusy if_busy) : path_(std::move(path)) {
  const auto folder = folder_of(path_);
  std::error_code error;
  std::filesystem::create_directories(folder, error);
  if (error) throw std::system_error(error);
  while (true) {
    descriptor_ = ::open(path_.c_str(), O_WRONLY | O_CREAT | O_CLOEXEC | O_NOFOLLOW, 0666);
    if (descriptor_ < 0) throw std::system_error(errno, std::generic_category());
    const int problem = lock_records(descriptor_, if_busy);
    const bool busy = problem == EAGAIN || problem == EACCES;
    if (problem != 0 && !busy) {
      warn_once(concat("the file system of ", folder.string(), " has no locks (",
                       std::generic_category().message(problem),
                       "); make sure that no other program writes the same files"));
      return;
    }
    if (!busy && is_named()) return;  // the holder before us may have renamed or removed it
    ::close(std::exchange(descriptor_, -1));
    if (busy) return;
  }
}

LockedFile::~LockedFile() {
  if (!held()) return;
  if (is_named()) ::unlink(path_.c_str());
  ::close(descriptor_);
}

bool LockedFile::is_named() const {
  struct stat held {};
  struct stat named {};
  return ::fstat(descriptor_, &held) == 0 && ::stat(path_.c_str(), &named) == 0 &&
         held.st_ino == named.st_ino;
}

std::unique_ptr<LockedFile> lock_beside(const std::filesystem::path& file,
                                        LockedFile::IfBusy if_busy) {
  return writing(file, [&] {
    return std::make_unique<LockedFile>(follow_links(file).concat(".lock"), if_busy);
  });
}

}  // namespace snn
