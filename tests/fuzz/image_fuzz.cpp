// PNG, JPEG, and IDX with or without gzip. A PNG's checksums would stop most mutations, so they are
// mended.
#include <zlib.h>

#include "data/formats/idx.h"
#include "data/formats/jpeg_file.h"
#include "data/formats/png_file.h"
#include "files/byte_reader.h"

namespace {

snn::Bytes with_right_checksums(const snn::Bytes& png) {
  std::string mended(png.view());
  snn::ByteReader in(png);
  for (in.skip(8); in.remaining() >= 12; in.skip(4)) {
    const size_t size = size_t{4} + in.be<uint32_t>();
    if (size + 4 > in.remaining()) break;
    const auto crc = crc32_z(0, in.take(size).data(), size);
    for (size_t k = 0; k < 4; ++k)
      mended[in.position() + k] = static_cast<char>(crc >> (24 - 8 * k));
  }
  return snn::Bytes(std::move(mended));
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  try {
    const snn::Bytes input(std::string(reinterpret_cast<const char*>(data), size));
    if (snn::is_png(input)) {
      snn::parse_png(with_right_checksums(input), size % 2 == 0, size % 3 == 0);
    } else if (snn::is_jpeg(input)) {
      snn::parse_jpeg(input, size % 2 == 0);
    } else {
      snn::parse_idx(input);
    }
  } catch (const snn::FileError&) {  // NOLINT(bugprone-empty-catch): a refusal is a good outcome
  }
  return 0;
}
