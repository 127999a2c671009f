#pragma once

#include "snn/io/midi.h"
#include "snn/io/store.h"

namespace snn {

bool has_midi_extension(const std::filesystem::path& path);
bool is_midi(const Bytes& file);
Midi parse_midi(const Bytes& file);

}  // namespace snn
