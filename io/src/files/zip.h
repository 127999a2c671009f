#pragma once

#include <functional>
#include <string>
#include <utility>
#include <vector>

#include "files/array.h"
#include "snn/io/store.h"

namespace snn {

bool is_zip(const Bytes& file);

using ZipEntries = std::vector<std::pair<std::string, Bytes>>;

/// The name and content of every file, with checksums verified. Stored entries are not copied. Of
/// two with one name, the later counts, as it does in Python.
ZipEntries read_zip(const Bytes& file);

/// Streams an uncompressed ZIP64 archive, with each entry aligned to 64 bytes as torch maps them.
class ZipWriter {
 public:
  explicit ZipWriter(Writer& out) : out_(&out) {}

  /// Adds what `produce` hands to its argument.
  void add(const std::string& name, const std::function<void(const Consumer&)>& produce);
  void add(const std::string& name, std::string_view content);
  void finish();

 private:
  void put(std::string_view bytes);

  Writer* out_;
  std::string directory_;
  uint64_t position_ = 0, entries_ = 0;
};

}  // namespace snn
