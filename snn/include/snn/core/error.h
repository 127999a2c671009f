#pragma once

#include <functional>
#include <sstream>
#include <stdexcept>
#include <string>
#include <utility>
#include <vector>

namespace snn {

/// Writes its arguments one after another, as `operator<<` would.
template <class... Parts>
std::string concat(const Parts&... parts) {
  std::ostringstream text;
  ((text << parts), ...);
  return text.str();
}

/// The root of all errors: bad usage or bad input, unless it is a `RunError`. A message names the
/// file, line, key or layer, what was expected, and the cure.
class Error : public std::runtime_error {
 public:
  template <class... Parts>
  explicit Error(const std::string& first, const Parts&... rest)
      : std::runtime_error(concat(first, rest...)) {}
};

/// Sizes that do not fit together.
class ShapeError : public Error {
 public:
  using Error::Error;
};

/// A file that is missing, damaged or past a limit.
class FileError : public Error {
 public:
  using Error::Error;
};

/// Good input that could not be carried through: a full disk, a loss that turned NaN.
class RunError : public Error {
 public:
  using Error::Error;
};

/// An option that is unknown, missing or out of range.
class OptionError : public Error {
 public:
  /// The keys and list positions that lead to the option from the root of its description.
  std::vector<std::string> path;
  /// What is wrong, without the path.
  std::string problem;

  OptionError(std::vector<std::string> keys, std::string text)
      : Error(prefix(keys), text), path(std::move(keys)), problem(std::move(text)) {}

 private:
  static std::string prefix(const std::vector<std::string>& keys) {
    std::string text;
    for (const auto& key : keys) text += (text.empty() ? "" : ".") + key;
    return text.empty() ? text : text + ": ";
  }
};

/// Calls `read`, and puts `key` in front of the path of any `OptionError` that it throws.
template <class Read>
decltype(auto) within(const std::string& key, Read&& read) {
  try {
    return std::forward<Read>(read)();
  } catch (const OptionError& error) {
    auto path = error.path;
    path.insert(path.begin(), key);
    throw OptionError(std::move(path), error.problem);
  }
}

/// Reports something that is allowed but probably not meant. Each distinct message goes to the
/// warning handler once.
void warn_once(const std::string& message);

/// Replaces the warning handler and returns the previous one. The default, which null restores,
/// prints to standard error. A handler may throw, to turn warnings into errors. The new handler is
/// told again of warnings that the previous one has had.
using WarningHandler = std::function<void(const std::string& message)>;
WarningHandler set_warning_handler(WarningHandler handler);

/// "; did you mean 'decay'?" for a near miss, and otherwise "; expected one of: ...".
std::string suggest(const std::string& given, const std::vector<std::string>& valid);

}  // namespace snn
