#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cctype>
#include <cstring>
#include <filesystem>
#include <string>
#include <string_view>
#include <utility>

#include "snn/core/error.h"
#include "snn/io/store.h"

namespace snn {

static_assert(std::endian::native == std::endian::little, "big-endian hosts are not supported");

/// A cursor over bytes. Reading past the end throws a `FileError`.
class ByteReader {
 public:
  explicit ByteReader(Bytes bytes) : bytes_(std::move(bytes)) {}

  size_t position() const { return position_; }
  size_t remaining() const { return bytes_.size() - position_; }
  bool done() const { return remaining() == 0; }
  /// What is left, without moving on.
  std::string_view rest() const { return bytes_.view().substr(position_); }

  void seek(uint64_t position) {
    bytes_.slice(position, 0);
    position_ = position;
  }
  void skip(uint64_t size) { text(size); }

  std::string_view text(uint64_t size) {
    if (size > remaining()) bytes_.slice(position_, size);
    const auto result = rest().substr(0, size);
    position_ += size;
    return result;
  }

  Bytes take(uint64_t size) {
    skip(size);
    return bytes_.slice(position_ - size, size);
  }

  /// The text up to the next '\n', which is consumed too.
  std::string_view line() {
    const size_t size = std::min(rest().find('\n'), remaining());
    return text(size + 1).substr(0, size);
  }

  /// A little-endian number.
  template <class T>
  T le() {
    T value;
    std::memcpy(&value, text(sizeof(T)).data(), sizeof(T));
    return value;
  }

  /// A big-endian number.
  template <class T>
  T be() {
    auto bytes = le<std::array<char, sizeof(T)>>();
    std::reverse(bytes.begin(), bytes.end());
    return std::bit_cast<T>(bytes);
  }

 private:
  Bytes bytes_;
  size_t position_ = 0;
};

/// Appends a little-endian number.
template <class T>
void append_le(std::string& bytes, T value) {
  bytes.append(reinterpret_cast<const char*>(&value), sizeof(T));
}

/// The extension of `path` in lower case, with its dot.
inline std::string extension_of(const std::filesystem::path& path) {
  std::string extension = path.extension().string();
  for (char& c : extension) c = static_cast<char>(std::tolower(static_cast<unsigned char>(c)));
  return extension;
}

/// Calls `read`, and puts `place` in front of the message of any `FileError` that it throws.
template <class Read>
decltype(auto) naming(const std::filesystem::path& place, Read&& read) {
  try {
    return std::forward<Read>(read)();
  } catch (const FileError& error) {
    throw FileError(place.string(), ": ", error.what());
  }
}

}  // namespace snn
