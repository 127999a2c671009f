#include "report/formats/inline_png.h"

#include <zlib.h>

#include <algorithm>
#include <array>
#include <cmath>

#include "files/byte_reader.h"

namespace snn {
namespace {

std::string base64(std::string_view bytes) {
  constexpr std::string_view kDigits =
      "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
  std::string text;
  for (size_t i = 0; i < bytes.size(); i += 3) {
    const size_t count = std::min<size_t>(3, bytes.size() - i);
    uint32_t group = 0;
    for (size_t k = 0; k < count; ++k) group |= static_cast<uint8_t>(bytes[i + k]) << (16 - 8 * k);
    for (size_t k = 0; k < 4; ++k) text += k <= count ? kDigits[group >> (18 - 6 * k) & 63] : '=';
  }
  return text;
}

std::string png_number(size_t number) {
  std::string bytes;
  append_le(bytes, __builtin_bswap32(static_cast<uint32_t>(number)));
  return bytes;
}

std::string png_chunk(const std::string& tagged) {
  const auto* bytes = reinterpret_cast<const Bytef*>(tagged.data());
  return png_number(tagged.size() - 4) + tagged + png_number(crc32_z(0, bytes, tagged.size()));
}

// From blue through white to red, and last the grey of gaps.
std::string diverging_palette() {
  std::string palette;
  for (int level = -127; level <= 127; ++level) {
    for (const int end : level < 0 ? std::array{33, 102, 172} : std::array{178, 24, 43}) {
      palette += static_cast<char>(255 + (end - 255) * std::abs(level) / 127);
    }
  }
  return palette + "\xDD\xE2\xE8";
}

}  // namespace

std::string inline_png(const std::vector<double>& values, int64_t width, bool colour) {
  const size_t in_row = width * (colour ? 3 : 1);
  std::string rows;
  for (size_t i = 0; i < values.size(); ++i) {
    if (i % in_row == 0) rows += '\0';  // no filter
    const double value = std::clamp(values[i], colour ? 0.0 : -1.0, 1.0);
    rows += static_cast<char>(std::isnan(value) ? 255
                              : colour          ? std::lround(255 * value)
                                                : 127 + std::lround(127 * value));
  }
  uLongf size = compressBound(rows.size());
  std::string packed(size, 0);
  compress(reinterpret_cast<Bytef*>(packed.data()), &size,
           reinterpret_cast<const Bytef*>(rows.data()), rows.size());
  const std::string type(colour ? "\x08\x02\0\0\0" : "\x08\x03\0\0\0", 5);
  return "data:image/png;base64," +
         base64("\x89PNG\r\n\x1A\n" +
                png_chunk("IHDR" + png_number(width) + png_number(values.size() / in_row) + type) +
                (colour ? "" : png_chunk("PLTE" + diverging_palette())) +
                png_chunk("IDAT" + packed.substr(0, size)) + png_chunk("IEND"));
}

}  // namespace snn
