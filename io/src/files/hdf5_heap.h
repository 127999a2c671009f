#pragma once

#include <map>
#include <string_view>
#include <utility>

#include "snn/io/store.h"

namespace snn {

/// The global heap of an HDF5 file, which holds its texts and lists of variable length. libhdf5
/// trusts the sizes that it finds there, so a damaged heap would crash it or hang it.
class Hdf5Heap {
 public:
  /// `file` starts at the superblock, which gives the widths of addresses and lengths in bytes.
  Hdf5Heap(Bytes file, size_t address_width, size_t length_width);

  /// A data set stores a reference for each list: its length, a collection, and an index in that.
  size_t reference_size() const { return 4 + address_width_ + 4; }

  /// The bytes of the list that `reference` names, whose elements take `element_size` bytes each.
  std::string_view list(Bytes reference, size_t element_size);

 private:
  using Collection = std::map<uint32_t, std::string_view>;

  Collection read_collection(uint64_t address);

  Bytes file_;
  size_t address_width_, length_width_;
  std::map<uint64_t, Collection> collections_;
  uint64_t collected_ = 0;  // bytes
};

}  // namespace snn
