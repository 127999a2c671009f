#include "data/formats/idx.h"

#include "files/array.h"
#include "files/byte_reader.h"
#include "files/compression.h"

namespace snn {
namespace {

constexpr std::string_view kIdxOfBytes("\0\0\x08", 3);

std::vector<int64_t> read_idx_shape(ByteReader& in) {
  if (!in.rest().starts_with(kIdxOfBytes)) {
    throw FileError("expected an IDX file of unsigned bytes, which starts with 00 00 08");
  }
  in.skip(kIdxOfBytes.size());
  std::vector<int64_t> shape(in.le<uint8_t>());
  if (shape.empty()) throw FileError("an IDX file needs at least one axis");
  for (int64_t& size : shape) size = in.be<uint32_t>();
  return shape;
}

}  // namespace

bool is_idx(const Bytes& file) { return is_gzip(file) || file.view().starts_with(kIdxOfBytes); }

Array parse_idx(const Bytes& file) {
  constexpr size_t kLongestHeader = 1024, kLimit = size_t{8} << 30;
  ByteReader header(is_gzip(file) ? decompress_gzip(file, kLongestHeader) : file);
  const auto shape = read_idx_shape(header);
  const auto size = static_cast<size_t>(count_elements(shape));
  if (size > kLimit) throw FileError("the header promises ", size, " bytes; the limit is 8 GB");
  ByteReader in(is_gzip(file) ? decompress_gzip(file, header.position() + size) : file);
  in.skip(header.position());
  if (size != in.remaining()) {
    const bool cut = size > in.remaining();
    throw FileError(cut ? "truncated" : "damaged", ": the header promises ", size, " bytes, but ",
                    cut ? std::to_string(in.remaining()) : "more", " follow; fetch the file again");
  }
  return dense_array(*find_type(&ElementType::torch, "uint8"), shape, in.take(size));
}

}  // namespace snn
