#pragma once

#include <filesystem>
#include <map>

#include "snn/core/options.h"
#include "snn/io/value.h"

namespace snn::nir {

struct Node {
  /// A dotted path, for a node of a nested graph.
  std::string name;
  std::string type;
  /// Texts, and arrays in float64.
  Value fields;
  std::vector<size_t> sources = {};
};

/// A NIR file with its nested graphs flattened. Only the outermost Input and Output nodes remain.
struct FlatGraph {
  std::vector<Node> nodes;
  Value metadata;
};

FlatGraph read_graph(const std::filesystem::path& path);

}  // namespace snn::nir
