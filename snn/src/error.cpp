#include "snn/core/error.h"

#include <algorithm>
#include <cctype>
#include <iostream>
#include <mutex>
#include <numeric>
#include <set>

namespace snn {
namespace {

// Levenshtein distance, ignoring case.
size_t distance(const std::string& a, const std::string& b) {
  std::vector<size_t> row(b.size() + 1);
  std::iota(row.begin(), row.end(), 0);
  for (const unsigned char letter : a) {
    size_t diagonal = row[0]++;
    for (size_t j = 1; j < row.size(); ++j) {
      const bool same = std::tolower(letter) == std::tolower(static_cast<unsigned char>(b[j - 1]));
      const size_t best = std::min({row[j] + 1, row[j - 1] + 1, diagonal + (same ? 0 : 1)});
      diagonal = std::exchange(row[j], best);
    }
  }
  return row.back();
}

struct WarningLog {
  std::mutex mutex;
  WarningHandler handler;
  std::set<std::string> reported;
};

WarningLog& warning_log() {
  static WarningLog log;
  return log;
}

}  // namespace

void warn_once(const std::string& message) {
  WarningLog& log = warning_log();
  std::unique_lock lock(log.mutex);
  if (!log.reported.insert(message).second) return;
  const WarningHandler handler = log.handler;
  lock.unlock();
  if (!handler) {
    std::cerr << "snn: warning: " + message + '\n';
    return;
  }
  try {
    handler(message);
  } catch (...) {  // what the handler refuses, it refuses every time
    lock.lock();
    log.reported.erase(message);
    throw;
  }
}

WarningHandler set_warning_handler(WarningHandler handler) {
  WarningLog& log = warning_log();
  const std::scoped_lock lock(log.mutex);
  log.reported.clear();
  return std::exchange(log.handler, std::move(handler));
}

std::string suggest(const std::string& given, const std::vector<std::string>& valid) {
  if (valid.empty()) return "; there are none";
  const auto nearest = std::min_element(valid.begin(), valid.end(), [&](auto& a, auto& b) {
    return distance(given, a) < distance(given, b);
  });
  if (distance(given, *nearest) <= std::max<size_t>(2, given.size() / 3)) {
    return concat("; did you mean '", *nearest, "'?");
  }
  std::string text = "; expected one of: " + valid.front();
  for (size_t i = 1; i < valid.size(); ++i) text += ", " + valid[i];
  return text;
}

}  // namespace snn
