#pragma once

#include <sys/wait.h>
#include <unistd.h>

#include <csignal>
#include <thread>

#include "support.h"

namespace snn::test {

/// A shell command that runs while the test goes on. It is killed if it outlives this object.
class Background {
 public:
  explicit Background(const std::string& command) {
    const std::string line = concat("exec >", log_ / "log", " 2>&1; ", command);
    id_ = fork();
    if (id_ != 0) return;
    std::signal(SIGHUP, SIG_DFL);  // the tests may run under nohup
    _exit(execl("/bin/sh", "sh", "-c", line.c_str(), nullptr));
  }
  Background(const Background&) = delete;
  Background& operator=(const Background&) = delete;
  ~Background() { end_with(SIGKILL); }

  /// What it has printed, to either stream.
  std::string output() const { return exists(log_ / "log") ? contents(log_ / "log") : ""; }

  /// Waits until `ready` holds, and returns false if the command ends first.
  bool reaches(const std::function<bool()>& ready) {
    while (!ready()) {
      if (ended(WNOHANG)) return false;
      std::this_thread::sleep_for(std::chrono::milliseconds(1));
    }
    return true;
  }
  bool prints(const std::string& text) {
    return reaches([&] { return output().find(text) != std::string::npos; });
  }

  void send(int signal) {
    if (!status_) kill(id_, signal);
  }
  /// Its exit status, or minus the signal that ended it.
  int wait() {
    ended(0);
    return WIFEXITED(*status_) ? WEXITSTATUS(*status_) : -WTERMSIG(*status_);
  }
  int end_with(int signal) {
    send(signal);
    return wait();
  }

 private:
  bool ended(int flags) {
    if (int status = 0; !status_ && waitpid(id_, &status, flags) == id_) status_ = status;
    return status_.has_value();
  }

  TempDir log_;
  pid_t id_;
  std::optional<int> status_;
};

}  // namespace snn::test
