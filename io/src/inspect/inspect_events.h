#pragma once

#include <filesystem>

#include "snn/core/options.h"
#include "snn/io/recording.h"

namespace snn {

/// Whether to read a file as events. Weights are also saved as `.bin`.
bool holds_events(const std::filesystem::path& file, const Bytes& bytes);

/// Counts and sums over an event file, in the file's order and in constant memory.
Description inspect_events(const std::filesystem::path& file, const EventHints& hints);

/// The same over all the recordings in a data set's HDF5 file.
Description inspect_recordings(const std::filesystem::path& file);

}  // namespace snn
