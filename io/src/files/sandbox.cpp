#include "files/sandbox.h"

#include <fcntl.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <unistd.h>

#include <csignal>
#include <optional>

namespace snn {
namespace {

// Each is followed by `size` bytes.
struct TaskHeader {
  Sandbox::Task task;
  Sandbox::Budget budget;
  uint64_t size;
};
struct ReplyHeader {
  uint64_t failed, size;
};

// Repeats `send` or `recv` until all bytes have passed. False if the other side is gone.
template <class Transfer, class Byte>
bool transfer_all(Transfer transfer, int socket, Byte* bytes, size_t size) {
  while (size > 0) {
    const ssize_t count = transfer(socket, bytes, size, MSG_NOSIGNAL);
    if (count < 0 && errno == EINTR) continue;
    if (count <= 0) return false;
    bytes += count;
    size -= count;
  }
  return true;
}

template <class Header>
bool send_message(int socket, const Header& header, std::string_view body) {
  return transfer_all(::send, socket, reinterpret_cast<const char*>(&header), sizeof(header)) &&
         transfer_all(::send, socket, body.data(), body.size());
}

template <class Header>
std::optional<Bytes> receive_message(int socket, Header& header, uint64_t limit) {
  if (!transfer_all(::recv, socket, reinterpret_cast<char*>(&header), sizeof(header)) ||
      header.size > limit) {
    return std::nullopt;
  }
  std::string body(header.size, '\0');
  if (!transfer_all(::recv, socket, body.data(), body.size())) return std::nullopt;
  return Bytes(std::move(body));
}

// The parent's locks and pipes must end with the parent, and a crash must print nothing.
void close_files_but(int socket, int moved_to) {
  ::dup2(socket, moved_to);
  const int nowhere = ::open("/dev/null", O_RDWR);
  for (int standard = 0; standard < 3; ++standard) ::dup2(nowhere, standard);
#ifdef SYS_close_range
  if (::syscall(SYS_close_range, moved_to + 1, ~0U, 0) == 0) return;
#endif
  const auto end = std::min(::sysconf(_SC_OPEN_MAX), 1L << 16);
  for (int file = moved_to + 1; file < end; ++file) ::close(file);
}

// Signals to the whole process group, such as Ctrl-C, are the parent's to act on. Faults and timers
// end the child at once, without the parent's handlers or a core file.
void reset_signals() {
  sigset_t blocked;
  sigfillset(&blocked);
  for (const int fatal : {SIGSEGV, SIGBUS, SIGFPE, SIGILL, SIGABRT, SIGPROF, SIGALRM}) {
    std::signal(fatal, SIG_DFL);
    sigdelset(&blocked, fatal);
  }
  ::sigprocmask(SIG_SETMASK, &blocked, nullptr);
  const rlimit none{};
  ::setrlimit(RLIMIT_CORE, &none);
}

// What RLIMIT_DATA counts: the sixth number of statm, in pages.
std::optional<uint64_t> data_bytes() {
  static const int file = ::open("/proc/self/statm", O_RDONLY);
  std::array<char, 256> text{};
  if (::pread(file, text.data(), text.size() - 1, 0) <= 0) return std::nullopt;
  uint64_t pages = 0;
  char* at = text.data();
  for (int field = 0; field < 6; ++field) pages = std::strtoull(at, &at, 10);
  return pages * ::sysconf(_SC_PAGESIZE);
}

// The alarm ends a task that waits instead of working, as for a lock that another thread held when
// the process was copied.
void impose(Sandbox::Budget budget) {
  constexpr unsigned kLongestWait = 600;
  const itimerval timer{{}, {budget.milliseconds / 1000, budget.milliseconds % 1000 * 1000}};
  ::setitimer(ITIMER_PROF, &timer, nullptr);
  ::alarm(kLongestWait);
  static const rlimit inherited = [] {
    rlimit limit{};
    ::getrlimit(RLIMIT_DATA, &limit);
    return limit;
  }();
  if (const auto used = data_bytes()) {
    const rlimit limit{std::min<rlim_t>(*used + budget.bytes, inherited.rlim_cur),
                       inherited.rlim_max};
    ::setrlimit(RLIMIT_DATA, &limit);
  }
}

[[noreturn]] void serve_tasks(int inherited_socket) noexcept {
  constexpr int kSocket = 3;
  reset_signals();
  close_files_but(inherited_socket, kSocket);
  TaskHeader header{};
  while (const auto request = receive_message(kSocket, header, UINT64_MAX)) {
    impose(header.budget);
    std::string reply;
    bool failed = true;
    try {
      ByteReader in(*request);
      reply = header.task(in);
      failed = false;
    } catch (const std::bad_alloc&) {
      reply = "damaged or too large: reading it ran out of memory";
    } catch (const std::exception& error) {
      reply = error.what();
    }
    ::alarm(0);
    if (!send_message(kSocket, ReplyHeader{failed, reply.size()}, reply)) break;
  }
  ::_exit(0);
}

}  // namespace

// After a fork of this process, the child is not the copy's to use.
bool Sandbox::running() const { return child_ > 0 && parent_ == ::getpid(); }

void Sandbox::start() {
  stop();
  std::array ends = {-1, -1};
  const bool connected = ::socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) == 0;
  child_ = connected ? ::fork() : -1;
  if (child_ == 0) serve_tasks(ends[1]);
  const int error = errno;
  ::close(ends[1]);
  socket_ = ends[0];
  parent_ = ::getpid();
  if (child_ < 0) {
    throw RunError("cannot start a process to read a file in: ",
                   std::generic_category().message(error));
  }
}

int Sandbox::stop() {
  int status = 0;
  if (running()) {
    ::kill(child_, SIGKILL);
    while (::waitpid(child_, &status, 0) < 0 && errno == EINTR) {
    }
  }
  if (socket_ >= 0) ::close(std::exchange(socket_, -1));
  child_ = 0;
  return WIFSIGNALED(status) ? WTERMSIG(status) : 0;
}

Bytes Sandbox::run(Task task, std::string_view request, Budget budget) {
  const bool fresh = !running();
  if (fresh) start();
  ReplyHeader header{};
  const auto reply = send_message(socket_, TaskHeader{task, budget, request.size()}, request)
                         ? receive_message(socket_, header, budget.bytes)
                         : std::nullopt;
  if (reply && !header.failed) return *reply;
  const int signal = stop();
  if (reply) throw FileError(std::string(reply->view()));
  if (signal == SIGPROF) {
    throw FileError("damaged: reading it stalled for ", budget.milliseconds / 1000, " s");
  }
  if (!fresh) return run(task, request, budget);  // an earlier task may have done the harm
  throw FileError("damaged: reading it crashed, with signal ", signal);
}

}  // namespace snn
