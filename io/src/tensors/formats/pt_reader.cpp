#include <algorithm>
#include <cmath>
#include <map>

#include "tensors/formats/python_objects.h"
#include "tensors/formats/tensor_files.h"

namespace snn {
namespace {

using pickle::Node;
using pickle::StorageId;

/// The first pickle of a legacy file is the number 0x1950a86a20f9469cfc6c.
bool is_legacy_magic(const Node& node) {
  constexpr double kMagic = 0x1950a86a20f9469cfc6cp0;
  return node.kind == Node::Kind::Float && std::abs(node.real / kMagic - 1) < 1e-12;
}

const Bytes& storage_in(const Records& records, const std::string& name) {
  const auto found = records.find(name);
  if (found == records.end()) throw FileError("storage '", name, "' is missing");
  return found->second;
}

/// After the magic number: pickles of a version, of facts about the system, of the object and of
/// its storages' keys. Then each storage, as an element count and the elements.
void read_legacy(ByteReader& in, pickle::File& file) {
  file.graph.parse(in);
  file.graph.parse(in);
  file.root = &file.graph.parse(in);
  std::map<std::string, const ElementType*, std::less<>> types;
  for (const Node& node : file.graph.nodes()) {
    if (node.kind != Node::Kind::Persistent || node.arguments->items.empty() ||
        node.arguments->items[0]->bytes.view() != "storage") {
      continue;
    }
    const StorageId id = pickle::storage_id(node);
    types.emplace(id.key, id.type);
  }
  Records storages;
  for (const Node* key : file.graph.parse(in).items) {
    const auto type = types.find(key->bytes.view());
    if (type == types.end() || type->second == nullptr) {
      throw FileError("a storage is damaged or of an unsupported type");
    }
    const auto count = static_cast<uint64_t>(count_elements({in.le<int64_t>()}));
    storages[type->first] = in.take(count * type->second->size);
  }
  file.storages = [storages](const StorageId& id) { return storage_in(storages, id.key); };
}

}  // namespace

Records records_of(const ZipEntries& entries) {
  Records records;
  for (const auto& [name, content] : entries) {
    records.emplace(name.substr(name.find('/') + 1), content);
  }
  return records;
}

bool is_pt(const Records& records) { return records.contains("data.pkl"); }

pickle::File open_pt(Records records) {
  pickle::File file;
  for (const auto& record : records) file.size += record.second.size();
  ByteReader in(records["data.pkl"]);
  file.root = &file.graph.parse(in);
  const bool big_endian = records["byteorder"].view() == "big";
  file.storages = [records = std::move(records), big_endian,
                   swapped = Records()](const StorageId& id) mutable {
    const Bytes& stored = storage_in(records, "data/" + id.key);
    if (!big_endian) return stored;
    if (!swapped.contains(id.key)) swapped[id.key] = swap_byte_order(*id.type, stored);
    return swapped[id.key];
  };
  return file;
}

pickle::File open_pickle(const Bytes& bytes) {
  ByteReader in(bytes);
  pickle::File file;
  file.size = bytes.size();
  file.root = &file.graph.parse(in);
  file.storages = [](const StorageId&) -> Bytes {
    throw FileError("this pickle's tensors are in the .pt archive that it was taken from");
  };
  if (is_legacy_magic(*file.root)) read_legacy(in, file);
  if (is_pickle(in.take(in.remaining()))) refuse_several("pickles");
  return file;
}

pickle::File open_embedded_storage(const Bytes& bytes) {
  pickle::File file = open_pickle(bytes);
  if (file.root->kind != Node::Kind::Persistent) throw FileError("damaged embedded storage");
  return file;
}

}  // namespace snn
