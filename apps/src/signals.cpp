#include "signals.h"

#include <unistd.h>

#include <atomic>
#include <chrono>
#include <csignal>
#include <string_view>

namespace snn::app {
namespace {

using SignalClock = std::chrono::steady_clock;

std::atomic<bool> stop_signalled = false, insisting_ends = false;
std::atomic<SignalClock::time_point> first_signal;

void on_stop_signal(int signal) {
  // `timeout` and some shells send one request twice: to the process, and to its group.
  constexpr auto kEcho = std::chrono::milliseconds(200);
  const auto now = SignalClock::now();
  if (!stop_signalled) {
    first_signal = now;
    stop_signalled = true;
  } else if (insisting_ends && (signal == SIGINT || signal == SIGTERM) &&
             now - first_signal.load() > kEcho) {
    std::signal(signal, SIG_DFL);
    std::raise(signal);
  }
}

void on_bus_error(int signal, siginfo_t* info, void* /*context*/) {
  constexpr std::string_view kMessage =
      "snn: a file was cut short or rewritten while it was being read; leave it as it is during a "
      "run, and continue with --resume\n";
  if (info->si_code == BUS_ADRERR && ::write(STDERR_FILENO, kMessage.data(), kMessage.size()) > 0)
    ::_exit(1);
  std::signal(signal, SIG_DFL);
  std::raise(signal);
}

}  // namespace

void survive_file_signals() {
  for (const int signal : {SIGPIPE, SIGXFSZ}) std::signal(signal, SIG_IGN);
  struct sigaction action {};
  action.sa_sigaction = on_bus_error;
  action.sa_flags = SA_SIGINFO;
  sigaction(SIGBUS, &action, nullptr);
}

void catch_stop_signals(bool may_insist) {
  insisting_ends = may_insist;
  struct sigaction action {};
  action.sa_handler = on_stop_signal;
  action.sa_flags = SA_RESTART;
  for (const int signal : {SIGINT, SIGTERM, SIGUSR1}) sigaction(signal, &action, nullptr);
  struct sigaction hangup {};
  sigaction(SIGHUP, nullptr, &hangup);
  if (hangup.sa_handler != SIG_IGN) sigaction(SIGHUP, &action, nullptr);  // nohup ignores it
}

bool stop_requested() { return stop_signalled; }

}  // namespace snn::app
