// IDX: two zero bytes, a code for the element type, the number of axes, and their sizes. Then the
// elements, in row-major order. All numbers are big-endian.
#include "data/formats/idx.h"

#include "files/array.h"
#include "files/byte_reader.h"
#include "files/compression.h"

namespace snn {
namespace {

/// Null unless `start` is that of an IDX file.
const ElementType* idx_type(std::string_view start) {
  constexpr auto kCodes = std::to_array<std::pair<char, std::string_view>>({{0x08, "uint8"},
                                                                            {0x09, "int8"},
                                                                            {0x0B, "int16"},
                                                                            {0x0C, "int32"},
                                                                            {0x0D, "float32"},
                                                                            {0x0E, "float64"}});
  if (start.size() < 3 || start[0] != 0 || start[1] != 0) return nullptr;
  for (const auto& [code, name] : kCodes) {
    if (start[2] == code) return find_type(&ElementType::torch, name);
  }
  return nullptr;
}

std::vector<int64_t> read_idx_shape(ByteReader& in) {
  in.skip(3);
  std::vector<int64_t> shape(in.le<uint8_t>());
  if (shape.empty()) throw FileError("an IDX file needs at least one axis");
  for (int64_t& size : shape) size = in.be<uint32_t>();
  return shape;
}

}  // namespace

bool is_idx(const Bytes& file) { return is_gzip(file) || idx_type(file.view()) != nullptr; }

Array parse_idx(const Bytes& file) {
  constexpr size_t kLongestHeader = 1024, kLimit = size_t{8} << 30;
  ByteReader header(is_gzip(file) ? decompress_gzip(file, kLongestHeader) : file);
  const ElementType* type = idx_type(header.rest());
  if (type == nullptr) {
    throw FileError("expected an IDX file, which starts with 00 00 and a type such as 08",
                    is_gzip(file) ? "; no other kind is read gzipped, so unpack it first" : "");
  }
  const auto shape = read_idx_shape(header);
  const size_t size = count_elements(shape) * type->size;
  if (size > kLimit) throw FileError("the header promises ", size, " bytes; the limit is 8 GB");
  ByteReader in(is_gzip(file) ? decompress_gzip(file, header.position() + size) : file);
  in.skip(header.position());
  if (size != in.remaining()) {
    const bool cut = size > in.remaining();
    throw FileError(cut ? "truncated" : "damaged", ": the header promises ", size, " bytes, but ",
                    cut ? std::to_string(in.remaining()) : "more", " follow; fetch the file again");
  }
  return dense_array(*type, shape, swap_byte_order(*type, in.take(size)));
}

}  // namespace snn
