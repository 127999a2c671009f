#pragma once

#include <span>

#include "snn/io/store.h"

namespace snn {

/// A compression that libhdf5 leaves to plug-ins. We load none, since a file would choose the code.
struct Hdf5Filter {
  int id;
  /// Unpacks a chunk that should give about `size` bytes.
  std::string (*decompress)(const Bytes& packed, size_t size);
};

/// Those that this build has, of LZF, Blosc, LZ4, zstd and ECF.
std::span<const Hdf5Filter> hdf5_filters();

/// What to do about a filter that is not among them.
std::string cure_for_filter(int id);

}  // namespace snn
