// Pickles a file's objects again, node by node. A `Value` would blur them: it has one kind of list,
// only text for keys, and no shared memory.
#include <map>
#include <unordered_map>

#include "tensors/formats/pickler.h"
#include "tensors/formats/python_objects.h"
#include "tensors/formats/tensor_files.h"

namespace snn::pickle {
namespace {

/// Whether a global only ever makes data, so that a file which names it still runs no code.
bool is_data_type(std::string_view module, std::string_view name) {
  const auto is = [&](std::initializer_list<std::string_view> names) {
    return std::ranges::count(names, name) > 0;
  };
  const auto starts = [&](std::initializer_list<std::string_view> prefixes) {
    return std::ranges::any_of(prefixes, [&](auto prefix) { return name.starts_with(prefix); });
  };
  if (name.find('\n') != std::string_view::npos) return false;
  if (module == "builtins" || module == "__builtin__") {
    return is({"set", "frozenset", "bytes", "bytearray", "complex", "range", "xrange", "slice",
               "list", "tuple", "dict", "int", "long", "float", "bool", "str", "unicode"});
  }
  if (module == "collections") return is({"OrderedDict", "Counter", "defaultdict", "deque"});
  if (module == "_codecs") return name == "encode";
  if (module == "torch._utils" || module == "torch._tensor") return name.starts_with("_rebuild_");
  if (module == "torch.nn.parameter") return name == "Parameter";
  if (module == "torch.serialization") return name == "_get_layout";
  return module == "torch" &&
         (is({"Size", "Tensor", "device", "bool"}) ||
          starts({"float", "bfloat", "complex", "int", "uint", "qint", "quint", "bits", "per_"}));
}

class Copier {
 public:
  explicit Copier(const File& file) : file_(&file), interpret_(interpreter(file)) {}

  void write(Writer& out) {
    copy(*file_->root);
    pickler_.write_archive(out);
    if (!translated_) return;
    warn_once("NumPy's arrays and numbers became torch's and Python's, which torch.load accepts");
  }

 private:
  using Kind = Node::Kind;
  using Nodes = std::vector<const Node*>;

  /// Makes the object, remembers it, and only then fills it, since it may contain itself.
  void copy(const Node& node) {
    if (const auto known = memo_.find(&node); known != memo_.end()) {
      return pickler_.op(Op::LongBinGet, known->second);
    }
    if (++depth_ > kMaxDepth) {
      throw FileError("the pickle is nested past the limit of ", kMaxDepth, " levels");
    }
    const bool fillable = make(node);
    if (node.kind != Kind::None && node.kind != Kind::Bool && node.kind != Kind::Int) {
      const auto place = static_cast<uint32_t>(memo_.size());
      pickler_.op(Op::LongBinPut, memo_.emplace(&node, place).first->second);
    }
    if (fillable) fill(node);
    --depth_;
  }

  void copy_each(const Nodes& nodes) {
    for (const Node* node : nodes) copy(*node);
  }

  /// Returns whether the object is still empty.
  bool make(const Node& node) {
    switch (node.kind) {
      case Kind::List:
        return make_sequence(node);
      case Kind::Dict:
        pickler_.op(Op::EmptyDict);
        return true;
      case Kind::Call:
        return make_call(node);
      case Kind::Global:
        make_global(node.bytes.view());
        return false;
      case Kind::Persistent:
        make_storage(*file_, node);
        return false;
      default:
        make_scalar(node);
        return false;
    }
  }

  void make_scalar(const Node& node) {
    const Op op = node.made_by;
    if (node.kind == Kind::Float && op != Op::BinFloat) {
      pickler_.sized<uint8_t>(Op::Long1, node.bytes.view());
    } else if (node.kind == Kind::Text && op != Op::BinString && op != Op::ShortBinString) {
      pickler_.sized<uint32_t>(Op::BinUnicode, node.bytes.view());
    } else if (op == Op::ByteArray8) {
      pickler_.call("builtins", "bytearray", [&] { pickler_.value(node.bytes); });
    } else {
      pickler_.value(node.kind == Kind::Int ? Value(node.integer) : interpret_(node));
    }
  }

  bool make_sequence(const Node& node) {
    const Op op = node.made_by;
    const auto as_tuple = [&] { pickler_.tuple([&] { copy_each(node.items); }); };
    if (op == Op::EmptyList || op == Op::List) {
      pickler_.op(Op::EmptyList);
      return true;
    }
    if (op == Op::EmptySet || op == Op::FrozenSet) {
      pickler_.call("builtins", op == Op::EmptySet ? "set" : "frozenset", as_tuple);
    } else {
      as_tuple();
    }
    return false;
  }

  bool make_call(const Node& call) {
    const std::string_view name = name_of(call.callee);
    if (name.starts_with("numpy.")) {
      const Value value = interpret_(call);
      if (value.is<Value::List>()) refuse("a NumPy array of Python objects");
      if (value.is<Value::Opaque>()) refuse("a NumPy object that does not hold plain numbers");
      pickler_.value(value);
      translated_ = true;
    } else if (name == "torch.storage._load_from_bytes") {
      const File inner = open_embedded_storage(interpret_(argument(call, 0)).as<Bytes>());
      make_storage(inner, *inner.root);
    } else if (passes_through(name)) {
      copy(argument(call, 0));
    } else {
      copy(*call.callee);
      if (call.made_by != Op::Reduce && call.made_by != Op::NewObj) refuse(name);
      copy(*call.arguments);
      pickler_.op(call.made_by);
      return true;
    }
    return false;
  }

  void make_global(std::string_view path) {
    const size_t dot = path.rfind('.');
    const std::string_view module = path.substr(0, dot), name = path.substr(dot + 1);
    if (!is_data_type(module, name)) refuse(concat("an object of type ", path));
    pickler_.global(module, name);
  }

  void make_storage(const File& file, const Node& persistent) {
    const Nodes& parts = persistent.arguments->items;
    if (parts.empty() || parts[0]->bytes.view() != "storage")
      refuse("the class of a pickled model");
    const StorageId id = storage_id(persistent);
    if (id.type == nullptr) refuse(concat("a storage of type ", id.class_name));
    Array elements = file.storage(id);
    const auto [known, is_new] = keys_.try_emplace(
        {elements.bytes.data(), elements.bytes.size(), std::string(id.class_name)});
    if (is_new) known->second = pickler_.add_storage(std::move(elements));
    pickler_.storage(known->second, id.class_name);
  }

  void fill(const Node& node) {
    if (!node.items.empty()) {
      pickler_.op(Op::Mark);
      copy_each(node.items);
      pickler_.op(Op::Appends);
    }
    for (size_t i = 0; i < node.entries.size(); i += 2) {
      path_.push_back(node.entries[i]);
      copy_each({node.entries[i], node.entries[i + 1]});
      pickler_.op(Op::SetItem);
      path_.pop_back();
    }
    if (node.state != nullptr) {
      copy(*node.state);
      pickler_.op(Op::Build);
    }
  }

  [[noreturn]] void refuse(std::string_view what) const {
    std::string place;
    for (const Node* key : path_) {
      place += place.empty() ? "" : ".";
      place +=
          key->kind == Kind::Int ? std::to_string(key->integer) : key->bytes.view().substr(0, 200);
    }
    throw FileError("cannot keep ", place.empty() ? "" : "'" + place + "', ", what, kOnlyTensors);
  }

  const File* file_;
  std::function<Value(const Node&)> interpret_;
  Pickler pickler_;
  std::unordered_map<const Node*, uint32_t> memo_;
  /// The key of each storage, by its memory and class.
  std::map<std::tuple<const uint8_t*, size_t, std::string>, size_t> keys_;
  /// The dictionary keys that lead to the present object.
  Nodes path_;
  size_t depth_ = 0;
  bool translated_ = false;
};

}  // namespace

void copy(const File& file, Writer& out) { Copier(file).write(out); }

}  // namespace snn::pickle
