#include "files/hdf5_heap.h"

#include "files/byte_reader.h"

namespace snn {
namespace {

uint64_t read_width(ByteReader& in, size_t width) {
  uint64_t number = 0;
  std::memcpy(&number, in.text(width).data(), std::min(width, sizeof(number)));
  return number;
}

void skip_padding(ByteReader& in) { in.skip(std::min(-in.position() % 8, in.remaining())); }

}  // namespace

Hdf5Heap::Hdf5Heap(Bytes file, size_t address_width, size_t length_width)
    : file_(std::move(file)), address_width_(address_width), length_width_(length_width) {}

std::string_view Hdf5Heap::list(Bytes reference, size_t element_size) {
  ByteReader in(std::move(reference));
  const uint64_t length = in.le<uint32_t>(), address = read_width(in, address_width_);
  if (length == 0 || address == 0) return "";
  if (!collections_.contains(address)) collections_.emplace(address, read_collection(address));
  const Collection& objects = collections_.at(address);
  const auto found = objects.find(in.le<uint32_t>());
  if (found == objects.end() || found->second.size() != length * element_size) {
    throw FileError("a list declares ", length, " elements, but the file does not hold them");
  }
  return found->second;
}

// "GCOL", version 1, 3 spare bytes, the whole size, and then objects. Each has an index, a count of
// users, 4 spare bytes, a size and its data. Index 0 is the free space at the end. Headers and data
// are padded to 8 bytes.
Hdf5Heap::Collection Hdf5Heap::read_collection(uint64_t address) {
  ByteReader header(file_);
  header.seek(address);
  if (!header.text(8).starts_with("GCOL\1")) throw FileError("there is no heap at byte ", address);
  ByteReader in(file_.slice(address, read_width(header, length_width_)));
  if (in.remaining() > file_.size() - collected_) throw FileError("the file's heaps overlap");
  const size_t header_size = 8 + length_width_;
  in.skip(header_size);
  Collection objects;
  for (skip_padding(in); in.remaining() >= header_size; skip_padding(in)) {
    const auto index = in.le<uint16_t>();
    if (index == 0) break;
    in.skip(6);
    const uint64_t size = read_width(in, length_width_);
    skip_padding(in);
    objects[index] = in.text(size);
  }
  collected_ += in.position();
  return objects;
}

}  // namespace snn
