#include "files/hdf5_filters.h"

#include <lz4.h>
#ifdef SNN_WITH_BLOSC
#include <blosc.h>
#endif
#ifdef SNN_WITH_LZF
#include <lzf.h>
#endif

#include "files/byte_reader.h"
#include "files/compression.h"
#include "files/ecf.h"

namespace snn {
namespace {

// As registered with The HDF Group, or for ECF as Prophesee chose.
enum FilterId {
  kLzfFilter = 32000,
  kBloscFilter = 32001,
  kLz4Filter = 32004,
  kZstdFilter = 32015,
  kEcfFilter = 0x8ECF
};

// Other filters may have added to a chunk before it was compressed.
size_t most_unpacked(size_t size) { return size + size / 2 + 1024; }

#ifdef SNN_WITH_LZF
std::string unpack_lzf(const Bytes& packed, size_t size) {
  if (packed.size() == 0) return {};
  std::string plain(most_unpacked(size), '\0');
  plain.resize(lzf_decompress(packed.data(), packed.size(), plain.data(), plain.size()));
  return plain;
}
#endif

#ifdef SNN_WITH_BLOSC
std::string unpack_blosc(const Bytes& packed, size_t size) {
  size_t stated = 0;
  if (blosc_cbuffer_validate(packed.data(), packed.size(), &stated) != 0 ||
      stated > most_unpacked(size)) {
    throw FileError("damaged Blosc data");
  }
  std::string plain(stated, '\0');
  plain.resize(std::max(0, blosc_decompress_ctx(packed.data(), plain.data(), stated, 1)));
  return plain;
}
#endif

// The whole size, the size of a block, and each block behind its packed size: all big-endian.
std::string unpack_lz4_blocks(const Bytes& packed, size_t size) {
  ByteReader in(packed);
  const auto stated = in.be<uint64_t>();
  const size_t block = in.be<uint32_t>();
  if (stated > most_unpacked(size) || block == 0) throw FileError("damaged LZ4 data");
  std::string plain(stated, '\0');
  for (size_t at = 0; at < stated; at += block) {
    const auto count = static_cast<int>(std::min<size_t>(block, stated - at));
    const auto stored = in.text(in.be<uint32_t>());
    if (std::ssize(stored) == count) {
      stored.copy(&plain[at], count);
    } else if (LZ4_decompress_safe(stored.data(), &plain[at], static_cast<int>(stored.size()),
                                   count) != count) {
      throw FileError("damaged LZ4 data");
    }
  }
  return plain;
}

std::string unpack_zstd(const Bytes& packed, size_t size) {
  return std::string(decompress_zstd(packed, most_unpacked(size)).view());
}

// The last chunk has only as many events as are left. No event can have the bytes that pad it.
std::string unpack_ecf(const Bytes& packed, size_t size) {
  std::string plain = decompress_ecf(packed);
  if (plain.size() < size) plain.resize(size, '\x7F');
  return plain;
}

}  // namespace

std::span<const Hdf5Filter> hdf5_filters() {
  static const std::vector<Hdf5Filter> filters = {
#ifdef SNN_WITH_LZF
      {kLzfFilter, unpack_lzf},
#endif
#ifdef SNN_WITH_BLOSC
      {kBloscFilter, unpack_blosc},
#endif
      {kLz4Filter, unpack_lz4_blocks},
      {kZstdFilter, unpack_zstd},
      {kEcfFilter, unpack_ecf}};
  return filters;
}

std::string cure_for_filter(int id) {
  if (id == kLzfFilter) return "install liblzf-dev and build again";
  if (id == kBloscFilter) return "install libblosc-dev and build again";
  return "save it with gzip instead, as 'h5repack -f GZIP=4 IN OUT' does if it has that plug-in";
}

}  // namespace snn
