#include "formats/idx.h"

#include "formats/array.h"
#include "formats/byte_reader.h"
#include "formats/compression.h"

namespace snn {
namespace {

constexpr std::string_view kIdxOfBytes("\0\0\x08", 3);

}  // namespace

bool is_idx(const Bytes& file) { return is_gzip(file) || file.view().starts_with(kIdxOfBytes); }

Array parse_idx(const Bytes& file) {
  constexpr size_t kLimit = size_t{8} << 30;
  ByteReader in(is_gzip(file) ? decompress_gzip(file, kLimit) : file);
  if (!in.rest().starts_with(kIdxOfBytes)) {
    throw FileError("expected an IDX file of unsigned bytes, which starts with 00 00 08");
  }
  in.skip(kIdxOfBytes.size());
  std::vector<int64_t> shape(in.le<uint8_t>());
  if (shape.empty()) throw FileError("an IDX file needs at least one axis");
  for (int64_t& size : shape) size = in.be<uint32_t>();
  const auto size = static_cast<size_t>(count_elements(shape));
  if (size != in.remaining()) {
    throw FileError(size > in.remaining() ? "truncated" : "damaged", ": the header promises ", size,
                    " bytes, but ", in.remaining(), " follow; fetch the file again");
  }
  return dense_array(*find_type(&ElementType::torch, "uint8"), shape, in.take(size));
}

}  // namespace snn
