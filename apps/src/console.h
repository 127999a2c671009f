#pragma once

#include <string>
#include <string_view>

#include "snn/io/run.h"

namespace snn::app {

/// A number with a fixed count of decimals, and a fraction as "87.25%".
std::string fixed(double value, int decimals);
std::string percent(double fraction);

/// Escapes control characters, so that a name from a file cannot send commands to a terminal.
std::string printable(std::string_view text);

/// Write a line to standard error, over any progress bar.
void say(const std::string& text);
void warn(const std::string& text);

/// Shows a bar with rate and time left on a terminal, and elsewhere a plain line every ten seconds.
void show_progress(const RunProgress& progress);
/// Erases the bar, if there is one.
void end_progress();

/// From now on SIGINT and SIGTERM only ask the run to stop. A second one ends it at once.
void catch_stop_signals();
bool stop_requested();

}  // namespace snn::app
