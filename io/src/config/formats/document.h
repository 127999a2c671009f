#pragma once

#include <map>
#include <nlohmann/json.hpp>
#include <string>
#include <vector>

#include "snn/io/store.h"

namespace snn {

/// A YAML or JSON file as a tree, with the lines that its parts came from.
///
/// JSON may have comments and Python's bare `Infinity` and `NaN`. YAML's aliases and merge keys
/// are expanded, `!!python/tuple` is a list, a NumPy scalar is its number, and a node with any
/// other foreign tag becomes `{"!tag": tag, "value": node}`. A key that appears twice is an error.
struct Document {
  static constexpr size_t kMaxBytes = size_t{1} << 30;
  static constexpr size_t kMaxYamlBytes = size_t{128} << 20;
  static constexpr size_t kMaxDepth = 100;
  static constexpr size_t kMaxKeys = 20'000;  ///< in one mapping
  static constexpr size_t kMaxValues = 50'000'000;
  static constexpr size_t kMaxAliasedBytes = size_t{64} << 20;  ///< of copies that aliases make

  nlohmann::ordered_json root;
  /// By the keys and list positions that lead from the root.
  std::map<std::vector<std::string>, int> lines;

  /// The line of the value at `path`, or else of the nearest one around it; 0 if there is none.
  int line_of(std::vector<std::string> path) const;
};

/// The UTF-8 text of a file of at most `limit` bytes.
Bytes document_text(const Bytes& file, size_t limit);

/// Errors give the line, but not the file: see `naming`.
Document parse_json(const Bytes& file);
Document parse_yaml(const Bytes& file);
/// Whichever of the two it is. If it could be meant as either, the name says whose error to give.
Document parse_document(const Bytes& file, bool named_json);

Document read_document(const std::filesystem::path& path);

}  // namespace snn
