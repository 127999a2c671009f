#include "nir/nir_graph.h"

#include <torch/types.h>

#include <set>

#include "dotted.h"
#include "files/array.h"
#include "files/hdf5_file.h"

namespace snn::nir {
namespace {

constexpr int kMaxNesting = 16;
constexpr size_t kMaxNodes = 4096, kMaxEdges = 1 << 16;
constexpr int64_t kMaxNumbers = int64_t{1} << 29;

class GraphReader {
 public:
  FlatGraph read(const Hdf5Node& root) {
    if (type_of(root) != "NIRGraph") throw FileError("it holds one bare node, not a NIRGraph");
    read_graph(root, "", 0);
    for (const size_t port : inner_ports_) bypass(port);
    FlatGraph graph{{}, root.has("metadata") ? fields_of(root["metadata"]) : Value()};
    std::vector<size_t> position(nodes_.size());
    for (size_t i = 0; i < nodes_.size(); ++i) {
      position[i] = graph.nodes.size();
      if (!inner_ports_.contains(i)) graph.nodes.push_back(std::move(nodes_[i]));
    }
    for (Node& node : graph.nodes) {
      for (size_t& source : node.sources) source = position[source];
    }
    return graph;
  }

 private:
  static std::string type_of(const Hdf5Node& node) {
    const auto texts = node["type"].texts();
    return texts.empty() ? "" : texts[0];
  }

  Value fields_of(const Hdf5Node& group) {
    Value::Dict fields;
    for (const auto& name : group.names()) {
      const Hdf5Node field = group[name];
      if (field.is_group()) continue;  // metadata, which has no effect on the dynamics
      if (field.is_text()) {
        if (const auto texts = field.texts(); !texts.empty()) fields.emplace_back(name, texts[0]);
        continue;
      }
      numbers_ += count_elements(field.shape());
      if (numbers_ > kMaxNumbers) throw FileError("the graph is past the limit of 2^29 numbers");
      if (numbers_ > Hdf5Node::kUnchecked + Hdf5Node::kMaxPerByte / 4 * group.file_size()) {
        throw FileError("the graph declares ", numbers_,
                        " numbers, but the file does not hold them");
      }
      fields.emplace_back(name, torch::tensor(field.numbers(), torch::kDouble).view(field.shape()));
    }
    return fields;
  }

  void read_graph(const Hdf5Node& graph, const std::string& path, int depth) {
    if (depth > kMaxNesting) throw FileError("graphs are nested past the limit of ", kMaxNesting);
    const auto names = graph["nodes"].names();
    for (const auto& name : names) {
      if (++visited_ > kMaxNodes) throw FileError("the graph is past the limit of 4096 nodes");
      const Hdf5Node node = graph["nodes"][name];
      const std::string full = join_path(path, name);
      const std::string type = type_of(node);
      if (type == "NIRGraph") {
        read_graph(node, full, depth + 1);
        continue;
      }
      if (depth > 0 && (type == "Input" || type == "Output")) {
        inner_ports_.insert(nodes_.size());
        (type == "Input" ? entries_ : exits_)[path].push_back(nodes_.size());
      }
      entries_[full] = exits_[full] = {nodes_.size()};
      nodes_.push_back({full, type, fields_of(node)});
    }
    auto ends = graph["edges"].texts();
    if (ends.size() % 2 != 0) throw FileError("the edges of a graph must be pairs of names");
    mend_renamed_node(ends, names);
    for (size_t i = 0; i < ends.size(); i += 2) {
      connect(end(exits_, join_path(path, ends[i])), end(entries_, join_path(path, ends[i + 1])));
    }
  }

  /// Some published files have a node that was renamed after its edges were written. That is
  /// unambiguous when one name is in no edge, and one end of the edges names no node.
  static void mend_renamed_node(std::vector<std::string>& ends, std::vector<std::string> names) {
    std::set<std::string> unknown(ends.begin(), ends.end());
    std::erase_if(names, [&](const std::string& name) {
      return std::erase_if(unknown, [&](const auto& end) { return is_within(end, name); }) > 0;
    });
    if (unknown.size() == 1 && names.size() == 1 && names[0].starts_with(*unknown.begin())) {
      std::ranges::replace(ends, *unknown.begin(), names[0]);
    }
  }

  static size_t end(const std::map<std::string, std::vector<size_t>>& ends,
                    const std::string& name) {
    const auto found = ends.find(name);
    if (found == ends.end()) throw FileError("an edge names the unknown node '", name, "'");
    if (found->second.size() > 1) {
      throw FileError("an edge names the graph '", name, "', but not which of its ports");
    }
    return found->second[0];
  }

  /// Some exporters list an edge twice; it still counts once.
  void connect(size_t from, size_t to) {
    if (++edges_ > kMaxEdges) throw FileError("the graph is past the limit of 65536 edges");
    if (std::ranges::count(nodes_[to].sources, from) == 0) nodes_[to].sources.push_back(from);
  }

  void bypass(size_t port) {
    const auto sources = std::exchange(nodes_[port].sources, {});
    if (std::ranges::count(sources, port) > 0) {
      throw FileError("node '", nodes_[port].name, "' feeds itself");
    }
    for (Node& node : nodes_) {
      for (size_t uses = std::erase(node.sources, port); uses > 0; --uses) {
        edges_ += sources.size();
        if (edges_ > kMaxEdges) throw FileError("the graph is past the limit of 65536 edges");
        node.sources.insert(node.sources.end(), sources.begin(), sources.end());
      }
    }
  }

  std::vector<Node> nodes_;
  std::set<size_t> inner_ports_;
  std::map<std::string, std::vector<size_t>> entries_, exits_;
  size_t visited_ = 0, edges_ = 0;
  int64_t numbers_ = 0;
};

}  // namespace

FlatGraph read_graph(const std::filesystem::path& path) {
  return GraphReader().read(Hdf5Node(path)["node"]);
}

}  // namespace snn::nir
