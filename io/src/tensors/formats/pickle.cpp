#include "tensors/formats/pickle.h"

#include <charconv>
#include <unordered_map>

namespace snn::pickle {
namespace {

constexpr size_t kMaxObjects = 1 << 23;
using Kind = Node::Kind;

/// Python's unpickling stack machine, building nodes in place of objects.
class Machine {
 public:
  Machine(std::deque<Node>& nodes, ByteReader& in) : nodes_(&nodes), in_(&in) {}

  const Node& run() {
    for (;;) {
      const Op op = op_ = in_->le<Op>();
      if (op == Op::Stop) return *pop();
      if (!(scalar(op) || container(op) || object(op) || bookkeeping(op))) {
        throw FileError("damaged or unsupported pickle: opcode ", static_cast<int>(op), " at byte ",
                        in_->position() - 1);
      }
      if (std::max({nodes_->size(), stack_.size(), marks_.size(), memo_.size()}) > kMaxObjects) {
        throw FileError("the pickle is past the limit of ", kMaxObjects, " objects");
      }
    }
  }

 private:
  using Nodes = std::vector<const Node*>;

  // clang-format off
  bool scalar(Op op) {
    switch (op) {
      case Op::None:            push(Kind::None); break;
      case Op::NewTrue:         push(Kind::Bool).integer = 1; break;
      case Op::NewFalse:        push(Kind::Bool); break;
      case Op::BinInt:          push(Kind::Int).integer = in_->le<int32_t>(); break;
      case Op::BinInt1:         push(Kind::Int).integer = in_->le<uint8_t>(); break;
      case Op::BinInt2:         push(Kind::Int).integer = in_->le<uint16_t>(); break;
      case Op::Int:
      case Op::Long:            push_decimal(in_->line()); break;
      case Op::Long1:           push_long(sized<uint8_t>()); break;
      case Op::Long4:           push_long(sized<uint32_t>()); break;
      case Op::BinFloat:        push(Kind::Float).real = in_->be<double>(); break;
      case Op::ShortBinString:
      case Op::ShortBinUnicode: push(Kind::Text).bytes = sized<uint8_t>(); break;
      case Op::BinString:
      case Op::BinUnicode:      push(Kind::Text).bytes = sized<uint32_t>(); break;
      case Op::BinUnicode8:     push(Kind::Text).bytes = sized<uint64_t>(); break;
      case Op::ShortBinBytes:   push(Kind::Bytes).bytes = sized<uint8_t>(); break;
      case Op::BinBytes:        push(Kind::Bytes).bytes = sized<uint32_t>(); break;
      case Op::BinBytes8:
      case Op::ByteArray8:      push(Kind::Bytes).bytes = sized<uint64_t>(); break;
      default:                  return false;
    }
    return true;
  }

  bool container(Op op) {
    switch (op) {
      case Op::EmptyList:
      case Op::EmptyTuple:
      case Op::EmptySet:  push(Kind::List); break;
      case Op::EmptyDict: push(Kind::Dict); break;
      case Op::List:
      case Op::Tuple:
      case Op::FrozenSet: push_list(pop_to_mark()); break;
      case Op::Tuple1:    push_list(pop(1)); break;
      case Op::Tuple2:    push_list(pop(2)); break;
      case Op::Tuple3:    push_list(pop(3)); break;
      case Op::Append:    extend(&Node::items, pop(1)); break;
      case Op::Appends:
      case Op::AddItems:  extend(&Node::items, pop_to_mark()); break;
      case Op::SetItem:   extend(&Node::entries, pop(2)); break;
      case Op::SetItems:  extend(&Node::entries, pop_to_mark()); break;
      default:            return false;
    }
    return true;
  }

  bool bookkeeping(Op op) {
    switch (op) {
      case Op::Proto:      check_protocol(in_->le<uint8_t>()); break;
      case Op::Frame:      in_->skip(8); break;
      case Op::Mark:       marks_.push_back(stack_.size()); break;
      case Op::Pop:        pop(); break;
      case Op::PopMark:    pop_to_mark(); break;
      case Op::Dup:        stack_.push_back(top()); break;
      case Op::BinPut:     remember(in_->le<uint8_t>()); break;
      case Op::LongBinPut: remember(in_->le<uint32_t>()); break;
      case Op::Memoize:    remember(memo_.size()); break;
      case Op::BinGet:     recall(in_->le<uint8_t>()); break;
      case Op::LongBinGet: recall(in_->le<uint32_t>()); break;
      default:             return false;
    }
    return true;
  }
  // clang-format on

  bool object(Op op) {
    if (op == Op::Global) {
      const auto module = in_->line();
      push_global(module, in_->line());
    } else if (op == Op::StackGlobal) {
      const auto parts = pop(2);
      push_global(parts[0]->bytes.view(), parts[1]->bytes.view());
    } else if (op == Op::Reduce || op == Op::NewObj || op == Op::NewObjEx) {
      const auto parts = pop(op == Op::NewObjEx ? 3 : 2);
      push_call(parts[0], parts[1]);
    } else if (op == Op::Obj) {  // an old-style class of Python 2
      const auto parts = pop_to_mark();
      if (parts.empty()) malformed();
      push_list({parts.begin() + 1, parts.end()});
      push_call(parts[0], pop());
    } else if (op == Op::Build) {
      const Node* state = pop();
      top()->state = state;
    } else if (op == Op::BinPersId) {
      const Node* id = pop();
      push(Kind::Persistent).arguments = id;
    } else {
      return false;
    }
    return true;
  }

  [[noreturn]] void malformed() const {
    throw FileError("damaged pickle near byte ", in_->position());
  }

  static void check_protocol(int version) {
    if (version > 5) throw FileError("pickle protocol ", version, " is newer than 5");
  }

  template <class Size>
  Bytes sized() {
    return in_->take(in_->le<Size>());
  }

  Node& push(Kind kind) {
    Node& node = nodes_->emplace_back();
    node.kind = kind;
    node.made_by = op_;
    stack_.push_back(&node);
    return node;
  }

  void push_list(Nodes items) { push(Kind::List).items = std::move(items); }

  void push_call(const Node* callee, const Node* arguments) {
    Node& call = push(Kind::Call);
    call.callee = callee;
    call.arguments = arguments;
  }

  void push_global(std::string_view module, std::string_view name) {
    if (module.size() + name.size() > 1024) malformed();
    push(Kind::Global).bytes = Bytes(std::string(module) + "." + std::string(name));
  }

  void push_decimal(std::string_view digits) {
    const bool boolean = digits == "00" || digits == "01";  // before protocol 2
    auto& value = push(boolean ? Kind::Bool : Kind::Int).integer;
    if (std::from_chars(digits.begin(), digits.end(), value).ec != std::errc()) malformed();
  }

  /// Little-endian two's complement. What does not fit 64 bits becomes the nearest float.
  void push_long(const Bytes& stored) {
    const std::string_view bytes = stored.view();
    const bool negative = !bytes.empty() && (bytes.back() & 0x80) != 0;
    uint64_t exact = negative ? ~uint64_t{0} : 0;
    double nearest = negative ? -1 : 0;
    for (size_t i = bytes.size(); i-- > 0;) {
      exact = exact << 8 | static_cast<uint8_t>(bytes[i]);
      nearest = nearest * 256 + static_cast<uint8_t>(bytes[i]);
    }
    if (bytes.size() <= 8) {
      push(Kind::Int).integer = static_cast<int64_t>(exact);
    } else {
      push(Kind::Float).real = nearest;
      top()->bytes = stored;
    }
  }

  Node* top() const {
    if (stack_.empty()) malformed();
    return stack_.back();
  }

  Node* pop() {
    Node* node = top();
    stack_.pop_back();
    return node;
  }

  Nodes pop(size_t count) {
    if (count > stack_.size()) malformed();
    Nodes nodes(stack_.end() - static_cast<ptrdiff_t>(count), stack_.end());
    stack_.resize(stack_.size() - count);
    return nodes;
  }

  Nodes pop_to_mark() {
    if (marks_.empty() || marks_.back() > stack_.size()) malformed();
    const size_t count = stack_.size() - marks_.back();
    marks_.pop_back();
    return pop(count);
  }

  void extend(Nodes Node::*member, const Nodes& more) {
    if (member == &Node::entries && more.size() % 2 != 0) malformed();
    Nodes& nodes = top()->*member;
    nodes.insert(nodes.end(), more.begin(), more.end());
  }

  void remember(size_t key) { memo_[key] = top(); }

  void recall(size_t key) {
    const auto found = memo_.find(key);
    if (found == memo_.end()) malformed();
    stack_.push_back(found->second);
  }

  std::deque<Node>* nodes_;
  ByteReader* in_;
  Op op_ = Op::Stop;
  std::vector<Node*> stack_;
  std::vector<size_t> marks_;
  std::unordered_map<size_t, Node*> memo_;
};

}  // namespace

const Node& Graph::parse(ByteReader& in) { return Machine(nodes_, in).run(); }

}  // namespace snn::pickle
