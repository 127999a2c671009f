#include <algorithm>
#include <cmath>
#include <map>

#include "tensors/formats/python_objects.h"
#include "tensors/formats/tensor_files.h"

namespace snn {
namespace {

using pickle::Node;
using pickle::StorageId;

/// The name of an entry without the archive's root folder.
std::string_view below_root(std::string_view name) { return name.substr(name.find('/') + 1); }

/// The first pickle of a legacy file is the number 0x1950a86a20f9469cfc6c.
bool is_legacy_magic(const Node& node) {
  constexpr double kMagic = 0x1950a86a20f9469cfc6cp0;
  return node.kind == Node::Kind::Float && std::abs(node.real / kMagic - 1) < 1e-12;
}

/// After the magic number: pickles of a version, of facts about the system, of the object and of
/// its storages' keys. Then each storage, as an element count and the elements.
class LegacyFile {
 public:
  explicit LegacyFile(ByteReader& in) {
    graph_.parse(in);
    graph_.parse(in);
    root_ = &graph_.parse(in);
    std::map<std::string, const ElementType*, std::less<>> types;
    for (const Node& node : graph_.nodes()) {
      if (node.kind != Node::Kind::Persistent || node.arguments->items.empty() ||
          node.arguments->items[0]->bytes.view() != "storage") {
        continue;
      }
      const StorageId id = pickle::storage_id(node);
      types.emplace(id.key, id.type);
    }
    for (const Node* key : graph_.parse(in).items) {
      const auto type = types.find(key->bytes.view());
      if (type == types.end() || type->second == nullptr) {
        throw FileError("a storage is damaged or of an unsupported type");
      }
      const auto count = static_cast<uint64_t>(count_elements({in.le<int64_t>()}));
      storages_[type->first] = in.take(count * type->second->size);
    }
  }

  const Node& root() const { return *root_; }

  Value interpret(size_t file_size) const {
    const auto storage = [&](const StorageId& id) {
      const auto found = storages_.find(id.key);
      if (found == storages_.end()) throw FileError("storage '", id.key, "' is missing");
      return found->second;
    };
    return pickle::interpret(*root_, storage, file_size);
  }

 private:
  pickle::Graph graph_;
  const Node* root_;
  std::map<std::string, Bytes> storages_;
};

}  // namespace

bool is_pt(const ZipEntries& entries) {
  return std::ranges::any_of(entries, [](auto& e) { return below_root(e.first) == "data.pkl"; });
}

Value parse_pt(const ZipEntries& entries) {
  std::map<std::string, Bytes> records;
  size_t size = 0;
  for (const auto& [name, content] : entries) {
    records.emplace(below_root(name), content);
    size += content.size();
  }
  const bool big_endian = records["byteorder"].view() == "big";
  std::map<std::string, Bytes> swapped;
  const auto storage = [&](const StorageId& id) {
    const auto found = records.find("data/" + id.key);
    if (found == records.end()) throw FileError("storage '", id.key, "' is missing");
    if (!big_endian) return found->second;
    if (!swapped.contains(id.key)) swapped[id.key] = swap_byte_order(*id.type, found->second);
    return swapped[id.key];
  };
  ByteReader in(records["data.pkl"]);
  pickle::Graph graph;
  return pickle::interpret(graph.parse(in), storage, size);
}

Value parse_pickle(const Bytes& file) {
  ByteReader in(file);
  pickle::Graph graph;
  const Node& first = graph.parse(in);
  if (is_legacy_magic(first)) return LegacyFile(in).interpret(file.size());
  const auto no_storage = [](const StorageId&) -> Bytes {
    throw FileError("this pickle's tensors are in the .pt archive that it was taken from");
  };
  return pickle::interpret(first, no_storage, file.size());
}

Array parse_legacy_storage(const Bytes& file) {
  ByteReader in(file);
  pickle::Graph().parse(in);
  const LegacyFile legacy(in);
  if (legacy.root().kind != Node::Kind::Persistent) throw FileError("damaged embedded storage");
  return legacy.interpret(file.size()).as<Array>();
}

}  // namespace snn
