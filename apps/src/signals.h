#pragma once

namespace snn::app {

/// Turns the signals of a closed pipe, a file past its size limit and a file that shrinks while it
/// is read into errors with a message.
void survive_file_signals();

/// From now on SIGINT, SIGTERM, SIGUSR1 and, unless it is ignored, SIGHUP only ask the run to stop.
/// If `may_insist`, a second SIGINT or SIGTERM ends it at once.
void catch_stop_signals(bool may_insist);
bool stop_requested();

}  // namespace snn::app
