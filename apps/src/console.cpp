#include "console.h"

#include <sys/ioctl.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <cmath>
#include <csignal>
#include <iomanip>
#include <iostream>

#include "snn/core/communicator.h"

namespace snn::app {
namespace {

std::atomic<bool> stop_signalled = false;

std::string environment(const char* name) {
  const char* value = std::getenv(name);
  return value ? value : "";
}

// Of several processes, only the first speaks.
bool muted() { return Communicator::world()->rank() != 0; }

bool on_terminal() {
  static const bool terminal = isatty(STDERR_FILENO) && environment("TERM") != "dumb";
  return terminal;
}

size_t terminal_width() {
  winsize size{};
  return ioctl(STDERR_FILENO, TIOCGWINSZ, &size) == 0 && size.ws_col > 0 ? size.ws_col : 80;
}

void clear_line() {
  if (on_terminal()) std::cerr << '\r' + std::string(terminal_width() - 1, ' ') + '\r';
}

void write_line(const char* heading, const std::string& text) {
  if (muted()) return;
  clear_line();
  std::cerr << heading + printable(text) + '\n';
}

std::string duration_text(double seconds) {
  const auto whole = std::llround(seconds);
  if (whole < 120) return concat(whole, " s");
  return whole < 7200 ? concat(whole / 60, " min") : fixed(seconds / 3600, 1) + " h";
}

}  // namespace

std::string fixed(double value, int decimals) {
  return concat(std::fixed, std::setprecision(decimals), value);
}

std::string percent(double fraction) { return fixed(100 * fraction, 2) + "%"; }

std::string printable(std::string_view text) {
  constexpr std::string_view kDigits = "0123456789abcdef";
  std::string shown;
  shown.reserve(text.size());
  for (const char c : text) {
    const auto code = static_cast<unsigned char>(c);
    if ((code < ' ' && c != '\n' && c != '\t') || code == 0x7F) {
      shown += {'\\', 'x', kDigits[code >> 4], kDigits[code & 15]};
    } else {
      shown += c;
    }
  }
  return shown;
}

void say(const std::string& text) { write_line("", text); }

void warn(const std::string& text) {
  const bool colour = on_terminal() && environment("NO_COLOR").empty();
  write_line(colour ? "\033[33mwarning:\033[0m " : "warning: ", text);
}

Progress::Progress(std::string label, std::string units, int64_t total, int64_t done)
    : label_(std::move(label)), units_(std::move(units)), total_(total), first_(done) {}

Progress::~Progress() { clear_line(); }

void Progress::update(int64_t done, const std::function<std::string()>& detail) {
  using namespace std::chrono_literals;
  if (muted()) return;
  const auto now = Clock::now();
  if (now - shown_ < (on_terminal() ? 100ms : 10s) || done <= first_) return;
  shown_ = now;
  const double rate = (done - first_) / std::chrono::duration<double>(now - start_).count();
  const double fraction = std::min(1.0, static_cast<double>(done) / total_);
  const std::string figures = concat(fixed(rate, rate < 10 ? 1 : 0), " ", units_, "/s, ",
                                     duration_text(std::max<int64_t>(total_ - done, 0) / rate),
                                     " left", detail ? ", " + detail() : "");
  if (!on_terminal()) return say(concat(label_, ": ", fixed(100 * fraction, 0), "%, ", figures));
  const size_t width = terminal_width() - 1, text = label_.size() + figures.size() + 4;
  const size_t length = std::clamp<size_t>(width - std::min(width, text), 5, 30);
  std::string bar(static_cast<size_t>(fraction * length), '#');
  bar.resize(length, '.');
  std::string line = concat(label_, " [", bar, "] ", figures);
  line.resize(width, ' ');
  std::cerr << '\r' + line;
}

void catch_stop_signals() {
  struct sigaction action {};
  action.sa_handler = [](int /*signal*/) { stop_signalled = true; };
  action.sa_flags = SA_RESTART | SA_RESETHAND;
  for (const int signal : {SIGINT, SIGTERM}) sigaction(signal, &action, nullptr);
}

bool stop_requested() { return stop_signalled; }

}  // namespace snn::app
