#pragma once

#include <map>

#include "snn/io/dataset.h"

namespace snn {

/// The files of a data set with their labels, by which a resumed run knows its data again wherever
/// that has moved.
class DataListing {
 public:
  /// Lists a split's files, by their paths from `root`.
  void add(const char* split, const Dataset& samples, const std::filesystem::path& root);

  /// A line for each file: its name, a tab, and its split, labels, size and checksum.
  std::string text() const;
  static std::string digest_of(const std::string& text);
  /// The files that have come, gone or changed since a listing had the `earlier` text.
  std::vector<std::string> changes_since(const std::string& earlier) const;

 private:
  std::map<std::string, std::string> facts_;  // by printable name
};

}  // namespace snn
