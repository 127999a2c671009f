#include "files/compression.h"

#include <lz4frame.h>
#include <zlib.h>
#include <zstd.h>

#include <span>

#include "files/byte_reader.h"

namespace snn {
namespace {

struct Codec {
  const char* name;
  /// Starts each member, or frame, of which a stream may have several.
  std::string_view magic;
};
constexpr Codec kGzip{"gzip", "\x1F\x8B"}, kLz4{"LZ4", "\x04\x22\x4D\x18"},
    kZstd{"zstd", "\x28\xB5\x2F\xFD"};

struct Inflated {
  size_t read, written;
  bool finished;
};

// Calls `step(input, output)` until the stream is finished or has given more than `limit` bytes.
// `expected` is a hint at its size.
template <class Step>
Bytes inflate_all(const Codec& codec, const Bytes& data, size_t limit, size_t expected, Step step) {
  constexpr size_t kPiece = size_t{1} << 16;
  std::string_view input = data.view();
  std::string output;
  output.reserve(std::min(expected, limit) + kPiece);
  for (bool finished = false; !finished && output.size() <= limit;) {
    const size_t size = output.size();
    output.resize(size + kPiece);
    const Inflated done = step(input.substr(0, kPiece), std::span(output).subspan(size));
    input.remove_prefix(done.read);
    output.resize(size + done.written);
    finished = done.finished && !input.starts_with(codec.magic);
    if (!finished && done.read + done.written == 0) throw FileError(codec.name, " data is cut off");
  }
  return Bytes(std::move(output));
}

}  // namespace

bool is_gzip(const Bytes& data) { return data.view().starts_with(kGzip.magic); }

Bytes decompress_gzip(const Bytes& data, size_t limit) {
  z_stream stream{};
  if (inflateInit2(&stream, MAX_WBITS + 16) != Z_OK) throw std::bad_alloc();
  const std::unique_ptr<z_stream, decltype(&inflateEnd)> closer(&stream, inflateEnd);
  // A member ends with its plain size, which is trusted only as far as it is likely.
  const size_t stated =
      data.size() < 4 ? 0 : ByteReader(data.slice(data.size() - 4, 4)).le<uint32_t>();
  const auto step = [&](std::string_view in, std::span<char> out) -> Inflated {
    stream.next_in = reinterpret_cast<Bytef*>(const_cast<char*>(in.data()));
    stream.avail_in = static_cast<uInt>(in.size());
    stream.next_out = reinterpret_cast<Bytef*>(out.data());
    stream.avail_out = static_cast<uInt>(out.size());
    const int status = inflate(&stream, Z_NO_FLUSH);
    if (status != Z_OK && status != Z_STREAM_END && status != Z_BUF_ERROR) {
      throw FileError("damaged gzip data: ", stream.msg ? stream.msg : zError(status));
    }
    if (status == Z_STREAM_END) inflateReset(&stream);
    return {in.size() - stream.avail_in, out.size() - stream.avail_out, status == Z_STREAM_END};
  };
  return inflate_all(kGzip, data, limit, std::min(stated, 20 * data.size()), step);
}

Bytes decompress_lz4(const Bytes& data, size_t limit) {
  LZ4F_dctx* context = nullptr;
  if (LZ4F_isError(LZ4F_createDecompressionContext(&context, LZ4F_VERSION))) throw std::bad_alloc();
  const std::shared_ptr<LZ4F_dctx> closer(context, LZ4F_freeDecompressionContext);
  const auto step = [&](std::string_view in, std::span<char> out) -> Inflated {
    size_t read = in.size(), written = out.size();
    const size_t status = LZ4F_decompress(context, out.data(), &written, in.data(), &read, nullptr);
    if (LZ4F_isError(status)) throw FileError("damaged LZ4 data: ", LZ4F_getErrorName(status));
    return {read, written, status == 0};
  };
  return inflate_all(kLz4, data, limit, 4 * data.size(), step);
}

Bytes decompress_zstd(const Bytes& data, size_t limit) {
  const std::shared_ptr<ZSTD_DCtx> context(ZSTD_createDCtx(), ZSTD_freeDCtx);
  if (!context) throw std::bad_alloc();
  const auto step = [&](std::string_view in, std::span<char> out) -> Inflated {
    ZSTD_inBuffer source{in.data(), in.size(), 0};
    ZSTD_outBuffer target{out.data(), out.size(), 0};
    const size_t status = ZSTD_decompressStream(context.get(), &target, &source);
    if (ZSTD_isError(status)) throw FileError("damaged zstd data: ", ZSTD_getErrorName(status));
    return {source.pos, target.pos, status == 0};
  };
  return inflate_all(kZstd, data, limit, 4 * data.size(), step);
}

}  // namespace snn
