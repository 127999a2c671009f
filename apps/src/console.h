#pragma once

#include <string>

#include "snn/io/run.h"

namespace snn::app {

/// A number with a fixed count of decimals, and a fraction as "87.25%".
std::string fixed(double value, int decimals);
std::string percent(double fraction);

/// How well a model did, from the figures of a test: "87.25%" or "r2 0.9120, mse 3.2".
std::string quality(const Description& figures);
/// The same as a sentence: "test accuracy: 87.25% of 100 samples".
std::string test_summary(const Description& result);

/// A message that cannot command a terminal. Only an indented line continues it; any other line
/// break is part of a name, and is escaped.
std::string printable_message(const std::string& text);

/// Makes `say` and `warn` print nothing, as on all ranks but the first.
void mute();

/// Write a line to standard error, over any progress bar.
void say(const std::string& text);
void warn(const std::string& text);

/// Shows a bar with rate and time left on a terminal, and elsewhere a plain line every ten seconds.
void show_progress(const RunProgress& progress);
/// Erases the bar, if there is one.
void end_progress();

}  // namespace snn::app
