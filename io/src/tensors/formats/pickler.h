#pragma once

#include "snn/io/value.h"
#include "tensors/formats/pickle.h"

namespace snn::pickle {

struct File;

/// The cure for what a conversion cannot keep.
constexpr const char* kOnlyTensors = "; give --weights-only to take only the tensors";

/// Writes a pickle in protocol 2, using only opcodes that `torch.load(weights_only=True)` accepts.
class Pickler {
 public:
  Pickler();

  void value(const Value& value);

  void op(Op code) { bytes_ += static_cast<char>(code); }
  /// An opcode with a number after it.
  template <class Number>
  void op(Op code, Number argument) {
    op(code);
    append_le(bytes_, argument);
  }
  /// An opcode with `content` after it, behind its length.
  template <class Size>
  void sized(Op code, std::string_view content) {
    if (!std::in_range<Size>(content.size())) {
      throw FileError("a .pt file cannot hold a text or number of ", content.size(), " bytes");
    }
    op(code, static_cast<Size>(content.size()));
    bytes_ += content;
  }
  void global(std::string_view module, std::string_view name);

  template <class Items>
  void tuple(const Items& items) {
    op(Op::Mark);
    items();
    op(Op::Tuple);
  }

  template <class Arguments>
  void call(std::string_view module, std::string_view name, const Arguments& arguments) {
    global(module, name);
    tuple(arguments);
    op(Op::Reduce);
  }

  /// Keeps `elements` to be written beside the pickle, and returns their key.
  size_t add_storage(Array elements);
  /// Refers to the storage of that key, as a torch class such as "FloatStorage".
  void storage(size_t key, std::string_view class_name);

  /// Ends the pickle, and writes it and its storages as `torch.save` does.
  void write_archive(Writer& out);

 private:
  void integer(int64_t number);
  void integers(const std::vector<int64_t>& numbers);
  void text(std::string_view given);
  void binary(const Bytes& content);
  void list(const Value::List& items);
  void dict(const Value::Dict& entries);
  void tensor(const Array& array);
  void sparse_tensor(const Value::Sparse& sparse);

  std::string bytes_;
  std::vector<Array> storages_;
};

/// Writes a `.pt` file with the objects of `file`: of the same types, and sharing what they shared.
/// Throws for an object that is not of Python's containers, torch's tensors or NumPy's arrays.
void copy(const File& file, Writer& out);

}  // namespace snn::pickle
