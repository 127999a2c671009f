#include "console.h"

#include <sys/ioctl.h>
#include <unistd.h>

#include <algorithm>
#include <chrono>
#include <cmath>
#include <iomanip>
#include <iostream>

#include "snn/io/printing.h"

namespace snn::app {
namespace {

bool muted = false;

// The task whose progress is being shown.
struct Bar {
  std::string task;
  int64_t first, done;  // a resumed task does not start at 0
  std::chrono::steady_clock::time_point start = std::chrono::steady_clock::now(), shown = start;
};
std::optional<Bar> current_bar;

std::string environment(const char* name) {
  const char* value = std::getenv(name);
  return value ? value : "";
}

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
  if (muted) return;
  clear_line();
  std::cerr << heading + printable_message(text) + '\n';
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

std::string quality(const Description& figures) {
  if (figures.contains("accuracy")) return percent(figures["accuracy"]);
  if (figures.contains("label_accuracy"))
    return percent(figures["label_accuracy"]) + " of labels right";
  if (!figures.contains("r2")) return "loss " + fixed(figures["loss"], 4);
  return concat("r2 ", fixed(figures["r2"], 4), ", mse ", figures["mse"].get<double>());
}

std::string test_summary(const Description& result) {
  const bool classes = result.contains("accuracy");
  return concat(classes ? "test accuracy: " : "test: ", quality(result), classes ? " of " : " on ",
                result.contains("steps") ? concat(result["steps"], " steps in ") : "",
                result["samples"], " samples");
}

std::string printable_message(const std::string& text) {
  std::istringstream lines(text);
  std::string shown;
  for (std::string line; std::getline(lines, line);) {
    if (!shown.empty()) shown += line.starts_with("  ") ? "\n" : printable("\n");
    shown += printable(line);
  }
  return shown;
}

void mute() { muted = true; }

void say(const std::string& text) { write_line("", text); }

void warn(const std::string& text) {
  const bool colour = on_terminal() && environment("NO_COLOR").empty();
  write_line(colour ? "\033[33mwarning:\033[0m " : "warning: ", text);
}

void end_progress() {
  if (current_bar) clear_line();
  current_bar.reset();
}

void show_progress(const RunProgress& progress) {
  using namespace std::chrono_literals;
  const auto& [task, units, done, total, detail] = progress;
  if (!current_bar || current_bar->task != task || done < current_bar->done) {
    end_progress();
    current_bar = Bar{task, done, done};
  }
  Bar& state = *current_bar;
  state.done = done;
  const auto now = std::chrono::steady_clock::now();
  if (now - state.shown < (on_terminal() ? 100ms : 10s) || done <= state.first) return;
  state.shown = now;
  const double rate =
      (done - state.first) / std::chrono::duration<double>(now - state.start).count();
  const double fraction = std::min(1.0, static_cast<double>(done) / total);
  const std::string figures = concat(fixed(rate, rate < 10 ? 1 : 0), " ", units, "/s, ",
                                     duration_text(std::max<int64_t>(total - done, 0) / rate),
                                     " left", detail ? ", " + detail() : "");
  if (!on_terminal()) return say(concat(task, ": ", fixed(100 * fraction, 0), "%, ", figures));
  const size_t width = terminal_width() - 1, text = task.size() + figures.size() + 4;
  const size_t length = std::clamp<size_t>(width - std::min(width, text), 5, 30);
  std::string bar(static_cast<size_t>(fraction * length), '#');
  bar.resize(length, '.');
  std::string line = concat(task, " [", bar, "] ", figures);
  line.resize(width, ' ');
  std::cerr << '\r' + line;
}

}  // namespace snn::app
