#pragma once

#include <filesystem>

#include "events/formats/event_formats.h"
#include "snn/core/options.h"
#include "snn/io/recording.h"

namespace snn {

/// Counts and sums over an event file, in the file's order and in constant memory.
Description inspect_events(const std::filesystem::path& file, const EventHints& hints);

/// The same over all the recordings in a data set's HDF5 file.
Description inspect_recordings(const std::filesystem::path& file);

}  // namespace snn
