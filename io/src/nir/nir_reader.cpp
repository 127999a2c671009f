#include <torch/types.h>

#include "checkpoint/descriptions.h"
#include "dotted.h"
#include "files/array.h"
#include "files/files.h"
#include "files/hdf5_file.h"
#include "network_files/blueprint.h"
#include "nir/nir_nodes.h"

namespace snn {
namespace nir {
namespace {

/// Turns a flat graph into a description, walking it from its inputs.
class Assembler {
 public:
  Assembler(FlatGraph graph, const NirOptions& options)
      : nodes_(std::move(graph.nodes)), options_(options) {
    drop_lone_output();
    stages_.resize(nodes_.size());
    for (size_t n = 0; n < nodes_.size(); ++n) {
      if (nodes_[n].type == "Input" && !stages_[n]) walk(n, input_shape(nodes_[n]));
    }
    if (order_.empty()) throw FileError("the graph has no Input node");
    for (size_t n = 0; n < nodes_.size(); ++n) {
      if (!stages_[n]) throw FileError("node '", nodes_[n].name, "' is reached by no input");
    }
    std::ranges::reverse(order_);
    // Left unset, a delay on a cycle would be chosen by the network.
    for (auto& stage : stages_) {
      if (stage->connection) set_delay(*stage, 0);
    }
    for (const auto& [from, to] : closing_) delay_edge(from, to);
    choose_names();
  }

  Blueprint blueprint() const {
    Blueprint result{is_chain() ? chain() : network()};
    result.network["dt"] = 1000 * *options_.dt();
    for (const size_t n : order_) {
      for (const auto& [name, value] : stages_[n]->weights) {
        result.weights.emplace_back(join_path(nodes_[n].name, name), value);
      }
      if (stages_[n]->frozen) result.modes[nodes_[n].name] = "frozen";
    }
    return result;
  }

 private:
  std::vector<size_t> readers(size_t node) const {
    std::vector<size_t> found;
    for (size_t n = 0; n < nodes_.size(); ++n) {
      if (std::ranges::count(nodes_[n].sources, node) > 0) found.push_back(n);
    }
    return found;
  }

  /// The only Output node, if it has one source, just says which member is the output.
  void drop_lone_output() {
    const auto found = std::ranges::find(nodes_, "Output", &Node::type);
    if (found == nodes_.end()) throw FileError("the graph has no Output node");
    const auto index = output_ = static_cast<size_t>(found - nodes_.begin());
    if (std::ranges::count(nodes_, "Output", &Node::type) > 1 || found->sources.size() != 1 ||
        !readers(index).empty()) {
      return;
    }
    output_ = found->sources[0] - (found->sources[0] > index ? 1 : 0);
    nodes_.erase(found);
    for (Node& node : nodes_) {
      for (size_t& source : node.sources) source -= source > index ? 1 : 0;
    }
  }

  /// Exporters that trace a model leave axes of size 1, for time and batch, in front.
  Shape input_shape(const Node& input) const {
    if (options_.input_shape()) return *options_.input_shape();
    const Value* given = input.fields.find("shape");
    Shape shape;
    if (given != nullptr && given->is<Array>()) {
      for (const double size : given->as<Array>().to_doubles()) {
        shape.push_back(size >= 1 && size < 0x1p31 ? static_cast<int64_t>(size) : 0);
      }
    }
    size_t rank = 3;
    for (const size_t n : readers(static_cast<size_t>(&input - nodes_.data()))) {
      if (nodes_[n].type == "Conv1d") rank = 2;
      if (nodes_[n].type != "Affine" && nodes_[n].type != "Linear") continue;
      rank = 1;
      if (shape.empty()) shape = nodes_[n].fields.at("weight").tensor().size(-1);
    }
    while (shape.size() > rank && shape[0] == 1) shape.erase(shape.begin());
    if (shape.empty() || count_elements({shape.begin(), shape.end()}) == 0) {
      throw FileError("node '", input.name, "' has no usable shape; give the option input_shape");
    }
    return shape;
  }

  void walk(size_t n, const Shape& input) {
    const Node& node = nodes_[n];
    const bool recurrent = std::ranges::any_of(
        node.sources, [&](size_t source) { return nodes_[source].sources == std::vector{n}; });
    stages_[n] = at_place(concat("node '", node.name, "' (", node.type, ")"),
                          [&] { return translate(node, input, recurrent, options_); });
    trail_.push_back(n);
    for (const size_t next : readers(n)) {
      const auto start = std::ranges::find(trail_, next);
      const auto delays = [&](size_t on) { return stages_[on]->lag > 0; };
      if (!stages_[next]) {
        walk(next, stages_[n]->output);
      } else if (start != trail_.end() && std::none_of(start, trail_.end(), delays)) {
        closing_.emplace_back(n, next);
      }
    }
    trail_.pop_back();
    order_.push_back(n);
  }

  static void set_delay(Stage& stage, int64_t steps) {
    (stage.connection->empty() ? stage.module : stage.module["layers"][1])["delay"] = steps;
  }

  /// An edge that closes a cycle without a Delay node carries the previous step's value.
  void delay_edge(size_t from, size_t to) {
    for (const size_t n : {from, to}) {
      Stage& stage = *stages_[n];
      const bool alone = n == from ? readers(n).size() == 1 : nodes_[n].sources.size() == 1;
      if (!stage.connection || !alone) continue;
      return set_delay(stage, 1);
    }
    std::ranges::replace(nodes_[to].sources, from, nodes_.size());
    order_.push_back(nodes_.size());
    nodes_.push_back({nodes_[from].name + "_delay", "Delay", {}, {from}});
    stages_.emplace_back(delay_stage(torch::ones({}), stages_[from]->output));
  }

  /// A dot in a name makes an assembly, unless a node has that assembly's name.
  void choose_names() {
    std::set<std::string> taken;
    const std::vector<Node> original = nodes_;
    for (Node& node : nodes_) {
      std::string& name = node.name;
      const auto is_above = [&](const Node& other) { return name.starts_with(other.name + "."); };
      if (std::ranges::any_of(original, is_above) || name.starts_with('.') || name.ends_with('.') ||
          name.find("..") != std::string::npos) {
        std::ranges::replace(name, '.', '_');
      }
      std::ranges::replace(name, ':', '_');
      while (!taken.insert(name).second) name += "_";
    }
  }

  bool is_chain() const {
    for (size_t i = 0; i < order_.size(); ++i) {
      const Node& node = nodes_[order_[i]];
      const auto expected = i == 0 ? std::vector<size_t>() : std::vector{order_[i - 1]};
      if (node.sources != expected || node.name.find('.') != std::string::npos) return false;
    }
    return order_.back() == output_;
  }

  Description chain() const {
    Description layers = Description::array();
    for (const size_t n : order_) {
      layers.push_back(stages_[n]->module);
      layers.back()["name"] = nodes_[n].name;
    }
    return {{"type", "Sequential"}, {"layers", std::move(layers)}};
  }

  Description network() const {
    Description root = {{"type", "Network"},
                        {"input", std::ranges::find(nodes_, "Input", &Node::type)->name},
                        {"output", nodes_[output_].name}};
    for (const size_t n : order_) member_at(root, nodes_[n].name) = stages_[n]->module;
    size_t links = 0;
    for (const size_t n : order_) {
      for (const size_t source : nodes_[n].sources) {
        root["modules"][concat("link:", links++)] = {{"from", nodes_[source].name},
                                                     {"to", nodes_[n].name}};
      }
    }
    return root;
  }

  std::vector<Node> nodes_;
  NirOptions options_;
  std::vector<std::optional<Stage>> stages_;
  std::vector<size_t> trail_, order_;
  std::vector<std::pair<size_t, size_t>> closing_;
  size_t output_ = 0;
};

FlatGraph graph_in(const std::filesystem::path& path) {
  const bool hdf5 = is_hdf5(FileStore().open(path));
  return at_place(path.string(), [&] {
    if (!hdf5) throw FileError("not a NIR file: it does not start as HDF5 does");
    return read_graph(path);
  });
}

}  // namespace
}  // namespace nir

bool is_nir_file(const std::filesystem::path& path) {
  return !std::filesystem::is_directory(path) && is_hdf5(FileStore().open(path)) &&
         naming(path, [&] { return Hdf5Node(path).has("node"); });
}

std::shared_ptr<Module> read_nir(const std::filesystem::path& path, const NirOptions& options) {
  options.validate();
  nir::FlatGraph graph = nir::graph_in(path);
  const auto conventions =
      at_place(path.string(), [&] { return nir::Conventions(graph, options); });
  auto network = at_place(path.string(), [&] {
    return nir::Assembler(std::move(graph), conventions.options).blueprint().build().network;
  });
  if (const std::string assumed = conventions.assumptions(); !assumed.empty()) {
    warn_once(concat(path.string(), " does not say how it is stepped; assuming ", assumed,
                     ". Change any with --set nir.KEY=VALUE or NirOptions",
                     options.tool() ? ""
                                    : ", or name its writer: tool = snntorch, spikingjelly, sinabs "
                                      "or norse"));
  }
  return network;
}

Description nir_conventions(const std::filesystem::path& path, const NirOptions& options) {
  const nir::FlatGraph graph = nir::graph_in(path);
  return at_place(path.string(), [&] { return nir::Conventions(graph, options).describe(); });
}

}  // namespace snn
