#pragma once

#include <sys/types.h>

#include "files/byte_reader.h"

namespace snn {

/// A child process that runs code which a damaged file could crash or stall. It is a copy of this
/// process, made when it is first needed and again after each failure, so tasks may keep caches
/// there but must not rely on them. It has one thread and none of our files. Calls must not
/// overlap.
class Sandbox {
 public:
  using Task = std::string (*)(ByteReader& request);
  /// What a task may take. The time is the processor's, so a slow disk does not count.
  struct Budget {
    int64_t milliseconds, bytes;
  };

  Sandbox() = default;
  Sandbox(const Sandbox&) = delete;
  Sandbox& operator=(const Sandbox&) = delete;
  ~Sandbox() { stop(); }

  /// What `task` returns. If it throws, crashes or passes its budget, that is a `FileError`.
  Bytes run(Task task, std::string_view request, Budget budget);
  bool running() const;

 private:
  void start();
  /// Returns the signal that had ended the child, if it is known.
  int stop();

  pid_t parent_ = 0, child_ = 0;
  int socket_ = -1;
};

}  // namespace snn
