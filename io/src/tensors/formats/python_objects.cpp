#include "tensors/formats/python_objects.h"

#include <algorithm>
#include <map>
#include <optional>

#include "files/text.h"
#include "tensors/formats/tensor_files.h"
#include "tensors/formats/value_tree.h"

namespace snn::pickle {
namespace {

using Kind = Node::Kind;
using List = Value::List;
using Dict = Value::Dict;

/// "torch.float32" gives "float32".
std::string_view last_part(std::string_view name) { return name.substr(name.rfind('.') + 1); }

const Node& element(const Node* tuple, size_t index) {
  if (tuple == nullptr || index >= tuple->items.size()) {
    throw FileError("damaged pickle: an object lacks part ", index, " of its data");
  }
  return *tuple->items[index];
}

int64_t integer(const Node& node) {
  if (node.kind != Kind::Int) throw FileError("damaged pickle: expected an integer");
  return node.integer;
}

/// A tuple of integers, or a `torch.Size`.
std::vector<int64_t> integers(const Node& node) {
  std::vector<int64_t> values;
  for (const Node* item : (node.kind == Kind::Call ? argument(node, 0) : node).items) {
    values.push_back(integer(*item));
  }
  return values;
}

Bytes from_element(const Bytes& bytes, const ElementType& type, int64_t offset) {
  const uint64_t start = static_cast<uint64_t>(count_elements({offset})) * type.size;
  return start > bytes.size() ? Bytes() : bytes.slice(start, bytes.size() - start);
}

const ElementType* storage_type(std::string_view name) {
  if (name == "UntypedStorage" || name == "QUInt8Storage" || name == "QUInt4x2Storage" ||
      name == "QUInt2x4Storage") {
    name = "ByteStorage";
  }
  if (name == "QInt8Storage") name = "CharStorage";
  if (name == "QInt32Storage") name = "IntStorage";
  return find_type(&ElementType::storage, name);
}

/// Protocol 2 has no bytes, and spells them as text with one code point for each.
Bytes from_latin1(std::string_view utf8) {
  std::string bytes;
  bytes.reserve(utf8.size());
  for (size_t i = 0; i < utf8.size(); ++i) {
    const auto lead = static_cast<uint8_t>(utf8[i]);
    const bool wide = lead >= 0x80 && i + 1 < utf8.size();
    bytes += static_cast<char>(wide ? lead << 6 | (utf8[++i] & 0x3F) : lead);
  }
  return Bytes(std::move(bytes));
}

/// Flips the sign of every `step`-th real number: torch saves `conj()` and `neg()` as flags.
Array flip_signs(const Array& array, size_t step) {
  const ElementType& type = type_of(array);
  const size_t width = step * (array.dtype.starts_with("complex") ? type.size / 2 : type.size);
  std::string bytes(array.bytes.view());
  for (size_t end = width; end <= bytes.size(); end += width) bytes[end - 1] ^= '\x80';
  return strided_array(type, array.shape, array.strides, Bytes(std::move(bytes)));
}

std::string key_text(const Value& key) {
  if (key.is<std::string>()) return key.as<std::string>();
  if (key.is<Bytes>()) return std::string(key.as<Bytes>().view());
  if (key.is<int64_t>()) return std::to_string(key.as<int64_t>());
  if (key.is<double>()) return concat(key.as<double>());
  if (key.is<bool>()) return key.as<bool>() ? "True" : "False";
  if (!key.is<List>()) return key.is_none() ? "None" : key.kind();
  std::string text;
  for (const Value& part : key.as<List>()) text += (text.empty() ? "" : ", ") + key_text(part);
  return "(" + text + ")";
}

/// What `state_dict()` gives for a pickled `torch.nn.Module`, whose children are converted already.
Dict module_weights(const Value& fields) {
  const Value* unsaved = fields.find("_non_persistent_buffers_set");
  Dict weights;
  for (const char* group : {"_parameters", "_buffers", "_modules"}) {
    for (auto& entry : all_tensors(fields.at(group))) {
      const auto named = [&](const Value& name) { return key_text(name) == entry.first; };
      if (unsaved == nullptr || std::ranges::none_of(unsaved->as<List>(), named)) {
        weights.push_back(std::move(entry));
      }
    }
  }
  return weights;
}

class Interpreter {
 public:
  explicit Interpreter(const File& file)
      : file_(&file),
        budget_((size_t{1} << 20) + 4 * std::min<size_t>(file.size, 1 << 22)),
        byte_budget_((size_t{64} << 20) + 8 * file.size) {}

  Value convert(const Node& node) {
    if (std::ranges::count(open_, &node) > 0) return Value::Opaque{"reference cycle", {}};
    if (open_.size() == kMaxDepth) {
      throw FileError("the pickle is nested past the limit of ", kMaxDepth, " levels");
    }
    spend(budget_, 1);
    open_.push_back(&node);
    Value value = dispatch(node);
    open_.pop_back();
    return value;
  }

 private:
  static void spend(size_t& budget, size_t cost) {
    if (cost > budget) {
      throw FileError("the pickle's shared objects expand past the limit for a file of its size");
    }
    budget -= cost;
  }

  Bytes charged(const Bytes& bytes) {
    spend(byte_budget_, bytes.size());
    return bytes;
  }

  Value dispatch(const Node& node) {
    switch (node.kind) {
      case Kind::None:
        return {};
      case Kind::Bool:
        return node.integer != 0;
      case Kind::Int:
        return node.integer;
      case Kind::Float:
        return node.real;
      case Kind::Text:
        return restore_stray_bytes(charged(node.bytes).view());
      case Kind::Bytes:
        return charged(node.bytes);
      case Kind::List:
        return list(node.items);
      case Kind::Dict:
        return dict(node.entries);
      case Kind::Global:
        return Value::Opaque{std::string(charged(node.bytes).view()), {}};
      case Kind::Persistent:
        return bare_storage(node);
      case Kind::Call:
        break;
    }
    const std::string_view name = name_of(node.callee);
    auto known = name.starts_with("torch.")   ? from_torch(name, node)
                 : name.starts_with("numpy.") ? from_numpy(last_part(name), node)
                                              : from_python(name, node);
    return known ? std::move(*known) : unknown(name, node);
  }

  List list(const std::vector<const Node*>& items) {
    List values;
    values.reserve(items.size());
    for (const Node* item : items) values.push_back(convert(*item));
    return values;
  }

  Dict dict(const std::vector<const Node*>& entries) {
    Dict values;
    for (size_t i = 0; i < entries.size(); i += 2) {
      std::string key = key_text(convert(*entries[i]));
      values.emplace_back(std::move(key), convert(*entries[i + 1]));
    }
    return values;
  }

  std::optional<Value> from_python(std::string_view name, const Node& call) {
    const bool builtin = name.starts_with("builtins.") || name.starts_with("__builtin__.");
    const auto type = builtin || name.starts_with("collections.") ? last_part(name) : name;
    const bool bare = call.arguments->items.empty();
    if (type == "_codecs.encode") return from_latin1(charged(argument(call, 0).bytes).view());
    if (type == "bytes" || type == "bytearray") return bare ? Bytes() : convert(argument(call, 0));
    if (type == "set" || type == "frozenset") return bare ? List() : convert(argument(call, 0));
    if (type == "deque") return list(call.items);
    if (type == "Counter" && !bare) return convert(argument(call, 0));
    if (type == "OrderedDict" && !bare) {  // Python 2 passes a list of pairs
      std::vector<const Node*> entries;
      for (const Node* pair : argument(call, 0).items) {
        entries.insert(entries.end(), {&element(pair, 0), &element(pair, 1)});
      }
      return dict(entries);
    }
    if (type == "OrderedDict" || type == "defaultdict") return dict(call.entries);
    return std::nullopt;
  }

  std::optional<Value> from_torch(std::string_view name, const Node& call) {
    const auto function = last_part(name);
    if (function == "_rebuild_tensor" || function == "_rebuild_tensor_v2") return tensor(call, 0);
    if (function == "_rebuild_tensor_v3") return tensor(call, 1);
    if (function == "_rebuild_sparse_tensor") return sparse_tensor(call);
    if (function == "Size" || function.starts_with("_rebuild_parameter") || passes_through(name)) {
      return convert(argument(call, 0));
    }
    if (function.starts_with("_rebuild_from_type")) {  // a subclass, or a tensor with attributes
      Node inner;
      inner.kind = Kind::Call;
      inner.callee = &argument(call, 0);
      inner.arguments = &argument(call, 2);
      return convert(inner);
    }
    return std::nullopt;
  }

  /// The storage of a tensor: a persistent id, or a whole legacy file after plain `pickle.dump`.
  std::optional<Array> storage(const Node& node) {
    if (name_of(node.callee) == "torch.storage._load_from_bytes") {
      if (!embedded_.contains(&node)) {
        const File inner = open_embedded_storage(convert(argument(node, 0)).as<Bytes>());
        embedded_[&node] = interpret(inner).as<Array>();
      }
      return embedded_[&node];
    }
    const StorageId id = storage_id(node);
    if (id.type == nullptr) return std::nullopt;
    return file_->storage(id);
  }

  Value bare_storage(const Node& node) {
    const auto& id = node.arguments->items;
    // The legacy format also refers to module classes in this way: ("module", class, source).
    if (id.empty() || id[0]->bytes.view() != "storage") return Value::Opaque{"persistent id", {}};
    if (auto array = storage(node)) return std::move(*array);
    return Value::Opaque{std::string(name_of(id[1])), {}};
  }

  /// (storage, offset, shape, strides, requires_grad, hooks, [dtype,] [flags])
  std::optional<Value> tensor(const Node& call, size_t dtype_arguments) {
    const auto memory = storage(argument(call, 0));
    if (!memory) return std::nullopt;
    const ElementType* type =
        dtype_arguments == 0
            ? &type_of(*memory)
            : find_type(&ElementType::torch, last_part(name_of(&argument(call, 6))));
    if (type == nullptr) return std::nullopt;
    Array array = strided_array(*type, integers(argument(call, 2)), integers(argument(call, 3)),
                                from_element(memory->bytes, *type, integer(argument(call, 1))));
    count_expansion(array, expanded_);
    if (call.arguments->items.size() > 6 + dtype_arguments) {
      for (const auto& [flag, set] : dict(argument(call, 6 + dtype_arguments).entries)) {
        if ((flag != "conj" && flag != "neg") || !set.as<bool>()) continue;
        charged(array.bytes);
        array = flip_signs(array, flag == "conj" ? 2 : 1);
      }
    }
    return array;
  }

  /// (layout, (indices..., values, shape, ...))
  Value sparse_tensor(const Node& call) {
    Value::Sparse sparse;
    sparse.layout = last_part(argument(argument(call, 0), 0).bytes.view());
    const Node* data = &argument(call, 1);
    const size_t parts = sparse.layout == "sparse_coo" ? 2 : 3;
    for (size_t i = 0; i < parts; ++i)
      sparse.parts.push_back(convert(element(data, i)).as<Array>());
    sparse.shape = integers(element(data, parts));
    count_elements(sparse.shape);
    return sparse;
  }

  std::optional<Value> from_numpy(std::string_view function, const Node& call) {
    if (function == "_reconstruct") {  // state: (version, shape, dtype, Fortran order, data)
      const Node* state = call.state;
      return ndarray(element(state, 2), integers(element(state, 1)), element(state, 4),
                     element(state, 3).integer != 0);
    }
    if (function == "_frombuffer") {  // (data, dtype, shape, order)
      const auto order = argument(call, 3).bytes.view();
      if (order == "K") return permuted_ndarray(call);
      return ndarray(argument(call, 1), integers(argument(call, 2)), argument(call, 0),
                     order == "F");
    }
    if (function != "scalar") return std::nullopt;
    auto scalar = ndarray(argument(call, 0), {}, argument(call, 1), false);
    return scalar && scalar->is<Array>() ? python_number(scalar->as<Array>()) : scalar;
  }

  /// (data, dtype, shape in memory order, "K", the transposition that gives the array)
  std::optional<Value> permuted_ndarray(const Node& call) {
    const auto stored =
        ndarray(argument(call, 1), integers(argument(call, 2)), argument(call, 0), false);
    if (!stored || !stored->is<Array>()) return std::nullopt;
    const Array& array = stored->as<Array>();
    std::vector<int64_t> shape;
    std::vector<int64_t> strides;
    for (const int64_t axis : integers(argument(call, 4))) {
      if (axis < 0 || axis >= std::ssize(array.shape)) throw FileError("damaged pickle: bad axis");
      shape.push_back(array.shape[static_cast<size_t>(axis)]);
      strides.push_back(array.strides[static_cast<size_t>(axis)]);
    }
    return strided_array(type_of(array), std::move(shape), std::move(strides), array.bytes);
  }

  std::optional<Value> ndarray(const Node& dtype, std::vector<int64_t> shape, const Node& data,
                               bool column_major) {
    if (data.kind == Kind::List) return list(data.items);  // an array of objects
    if (name_of(dtype.callee) != "numpy.dtype") return std::nullopt;
    const auto* type = find_type(&ElementType::numpy, argument(dtype, 0).bytes.view());
    if (type == nullptr) return std::nullopt;
    Bytes bytes = data.kind == Kind::Call ? convert(data).as<Bytes>() : data.bytes;
    if (element(dtype.state, 1).bytes.view() == ">") bytes = swap_byte_order(*type, charged(bytes));
    return dense_array(*type, std::move(shape), bytes, column_major);
  }

  /// A module gives its weights. Anything else keeps what it holds, so no tensor is lost.
  Value unknown(std::string_view name, const Node& call) {
    Dict fields = dict(call.entries);
    if (call.state != nullptr && call.state->kind == Kind::Dict) {
      std::ranges::move(dict(call.state->entries), std::back_inserter(fields));
    } else if (call.state != nullptr) {
      fields.emplace_back("state", convert(*call.state));
    }
    const auto has = [&](std::string_view key) {
      return std::ranges::any_of(fields, [&](const auto& field) { return field.first == key; });
    };
    if (has("_parameters") && has("_buffers") && has("_modules")) {
      return module_weights(std::move(fields));
    }
    if (name.starts_with("__torch__.")) return all_tensors(std::move(fields));
    if (!call.items.empty()) fields.emplace_back("items", list(call.items));
    // The arguments of torch's own functions hold raw storages, which are no tensors.
    if (!call.arguments->items.empty() && !name.starts_with("torch._utils.")) {
      fields.emplace_back("args", convert(*call.arguments));
    }
    spend(byte_budget_, name.size());
    return Value::Opaque{std::string(name), std::move(fields)};
  }

  const File* file_;
  size_t budget_, byte_budget_;
  int64_t expanded_ = 0;
  std::vector<const Node*> open_;
  std::map<const Node*, Array> embedded_;
};

}  // namespace

std::string_view name_of(const Node* node) {
  return node != nullptr && node->kind == Kind::Global ? node->bytes.view() : "";
}

const Node& argument(const Node& call, size_t index) { return element(call.arguments, index); }

bool passes_through(std::string_view name) {
  return name.starts_with("torch._utils._rebuild_device_tensor") ||
         name.starts_with("torch.jit._pickle.");
}

// ("storage", type, key, device, size[, view]); the device is ignored, so GPU files load anywhere.
StorageId storage_id(const Node& persistent) {
  if (persistent.kind != Kind::Persistent) throw FileError("damaged pickle: expected a storage");
  const auto type = last_part(name_of(&argument(persistent, 1)));
  const Node& key = argument(persistent, 2);
  const auto& id = persistent.arguments->items;
  const bool view = id.size() > 5 && id[5]->kind == Kind::List;
  if (key.bytes.size() > 1024) throw FileError("damaged pickle: overlong storage key");
  return {storage_type(type), type,
          key.kind == Kind::Int ? std::to_string(key.integer) : std::string(key.bytes.view()),
          view ? count_elements({integer(element(id[5], 1))}) : 0};
}

Array File::storage(const StorageId& id) const {
  const Bytes bytes = storages(id);
  const auto count = static_cast<int64_t>(bytes.size() / id.type->size);
  return dense_array(*id.type, {count - id.offset}, from_element(bytes, *id.type, id.offset));
}

Value interpret(const File& file) { return Interpreter(file).convert(*file.root); }

std::function<Value(const Node&)> interpreter(const File& file) {
  return [state = Interpreter(file)](const Node& node) mutable { return state.convert(node); };
}

}  // namespace snn::pickle
