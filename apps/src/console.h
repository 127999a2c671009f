#pragma once

#include <chrono>
#include <functional>
#include <string>
#include <string_view>

namespace snn::app {

/// A number with a fixed count of decimals, and a fraction as "87.25%".
std::string fixed(double value, int decimals);
std::string percent(double fraction);

/// With its control characters spelt out, so that a name from a file cannot steer a terminal.
std::string printable(std::string_view text);

/// Write a line to standard error, over any progress bar.
void say(const std::string& text);
void warn(const std::string& text);

/// A bar with rate and time left on a terminal, and elsewhere a plain line every ten seconds.
class Progress {
 public:
  /// Work of `total` `units`, of which `done` were done in an earlier run.
  Progress(std::string label, std::string units, int64_t total, int64_t done = 0);
  Progress(const Progress&) = delete;
  Progress& operator=(const Progress&) = delete;
  ~Progress();

  /// Cheap enough for every step: `detail` is called only when something is shown.
  void update(int64_t done, const std::function<std::string()>& detail = {});

 private:
  using Clock = std::chrono::steady_clock;

  std::string label_, units_;
  int64_t total_, first_;
  Clock::time_point start_ = Clock::now(), shown_ = start_;
};

/// From now on SIGINT and SIGTERM only ask the run to stop. A second one ends it at once.
void catch_stop_signals();
bool stop_requested();

}  // namespace snn::app
