#pragma once

#include <filesystem>
#include <string>

#include "snn/io/store.h"

// Which files hold events, and in which format.

namespace snn {

enum class EventFormat : uint8_t {
  none,
  nmnist,
  aedat,
  prophesee,
  event_stream,
  hdf5,
  array,
  text
};

/// By the content, and else by an `encoding` of `EventHints` or by the extension, so that a damaged
/// file still gets its own format's error.
EventFormat event_format(const std::filesystem::path& name, const Bytes& file,
                         const std::string& encoding = {});

/// Whether a file is one recording, and not notes, weights, a network or a whole data set. A NumPy
/// file counts, whatever its shape. Damaged HDF5 is an error that names it.
bool holds_events(const std::filesystem::path& path, const Bytes& file);

/// Whether the extension is one that event files have.
bool has_event_extension(const std::filesystem::path& path);

}  // namespace snn
