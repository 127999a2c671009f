#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cstring>
#include <string>
#include <string_view>
#include <utility>

#include "files/files.h"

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

/// A little-endian number at a place that is known to be in bounds.
template <class T>
T load_le(const char* bytes) {
  T value;
  std::memcpy(&value, bytes, sizeof(T));
  return value;
}

/// Appends a little-endian number.
template <class T>
void append_le(std::string& bytes, T value) {
  bytes.append(reinterpret_cast<const char*>(&value), sizeof(T));
}

}  // namespace snn
