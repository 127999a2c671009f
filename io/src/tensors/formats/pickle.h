#pragma once

#include <deque>
#include <string>
#include <vector>

#include "files/byte_reader.h"

namespace snn::pickle {

/// The opcodes of protocols 0 to 5, named as in Python's `pickletools`.
// clang-format off
enum class Op : uint8_t {
  Mark = '(', Stop = '.', Pop = '0', PopMark = '1', Dup = '2', Int = 'I',
  BinInt = 'J', BinInt1 = 'K', Long = 'L', BinInt2 = 'M', None = 'N', BinPersId = 'Q',
  Reduce = 'R', BinString = 'T', ShortBinString = 'U', BinUnicode = 'X', Append = 'a',
  Build = 'b', Global = 'c', EmptyDict = '}', Appends = 'e', BinGet = 'h',
  LongBinGet = 'j', List = 'l', EmptyList = ']', Obj = 'o', BinPut = 'q', LongBinPut = 'r',
  SetItem = 's', Tuple = 't', EmptyTuple = ')', SetItems = 'u', BinFloat = 'G', BinBytes = 'B',
  ShortBinBytes = 'C',
  Proto = 0x80, NewObj, Ext1, Ext2, Ext4, Tuple1, Tuple2, Tuple3, NewTrue, NewFalse, Long1, Long4,
  ShortBinUnicode, BinUnicode8, BinBytes8, EmptySet, AddItems, FrozenSet, NewObjEx, StackGlobal,
  Memoize, Frame, ByteArray8, NextBuffer, ReadOnlyBuffer,
};
// clang-format on

/// One Python object as the pickle encodes it. A call is recorded and never made.
struct Node {
  enum class Kind : uint8_t {
    None,
    Bool,
    Int,
    Float,
    Text,
    Bytes,
    List,
    Dict,
    Global,
    Call,
    Persistent
  };
  Kind kind = Kind::None;
  /// The opcode that made it, which tells a list from a tuple or a set.
  Op made_by = Op::None;
  int64_t integer = 0;
  double real = 0;
  /// Text, bytes, the "module.name" of a global, or the bytes of an integer that became a float.
  snn::Bytes bytes;
  /// The elements of a list, and a dictionary's keys and values in turn. A call may have either.
  std::vector<const Node*> items, entries;
  const Node* callee = nullptr;
  /// The arguments of a call, or a persistent id.
  const Node* arguments = nullptr;
  const Node* state = nullptr;
};

/// Owns the nodes of the pickles it parses, which may share children and form cycles.
class Graph {
 public:
  /// Reads one pickle, up to its STOP, and returns the root.
  const Node& parse(ByteReader& in);
  const std::deque<Node>& nodes() const { return nodes_; }

 private:
  std::deque<Node> nodes_;
};

}  // namespace snn::pickle
