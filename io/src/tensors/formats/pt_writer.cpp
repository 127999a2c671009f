#include <algorithm>
#include <utility>

#include "files/text.h"
#include "files/zip.h"
#include "tensors/formats/pickle.h"
#include "tensors/formats/tensor_files.h"

namespace snn {
namespace {

using pickle::Op;

/// Pickles a tree in protocol 2, using only what `torch.load(weights_only=True)` accepts.
class Pickler {
 public:
  explicit Pickler(const Value& root) {
    op(Op::Proto);
    bytes_ += '\2';
    value(root);
    op(Op::Stop);
  }

  const std::string& bytes() const { return bytes_; }
  /// The arrays whose storages the pickle refers to as "0", "1" and so on.
  const std::vector<const Array*>& arrays() const { return arrays_; }

 private:
  void op(Op code) { bytes_ += static_cast<char>(code); }

  void value(const Value& value) {
    if (value.is_none()) {
      op(Op::None);
    } else if (value.is<bool>()) {
      op(value.as<bool>() ? Op::NewTrue : Op::NewFalse);
    } else if (value.is<int64_t>()) {
      integer(value.as<int64_t>());
    } else if (value.is<double>()) {
      op(Op::BinFloat);
      append_le(bytes_, value.as<double>());
      std::reverse(bytes_.end() - sizeof(double), bytes_.end());
    } else if (value.is<std::string>()) {
      text(value.as<std::string>());
    } else if (value.is<Bytes>()) {
      binary(value.as<Bytes>());
    } else if (value.is<Value::List>()) {
      list(value.as<Value::List>());
    } else if (value.is<Value::Dict>()) {
      dict(value.as<Value::Dict>());
    } else if (value.is<Array>()) {
      tensor(value.as<Array>());
    } else if (value.is<Value::Sparse>()) {
      sparse_tensor(value.as<Value::Sparse>());
    } else {
      throw FileError("cannot write ", value.kind());
    }
  }

  void integer(int64_t number) {
    if (std::in_range<int32_t>(number)) {
      op(Op::BinInt);
      append_le(bytes_, static_cast<int32_t>(number));
    } else {
      op(Op::Long1);
      bytes_ += '\10';
      append_le(bytes_, number);
    }
  }

  void text(std::string_view given) {
    const std::string utf8 = escape_stray_bytes(given);
    if (!std::in_range<uint32_t>(utf8.size())) throw FileError("cannot write a text of over 4 GiB");
    op(Op::BinUnicode);
    append_le(bytes_, static_cast<uint32_t>(utf8.size()));
    bytes_ += utf8;
  }

  void binary(const Bytes& content) {
    std::string utf8;
    for (const char c : content.view()) {
      const auto byte = static_cast<uint8_t>(c);
      if (byte >= 0x80) utf8 += static_cast<char>(0xC0 | byte >> 6);
      utf8 += static_cast<char>(byte >= 0x80 ? byte & 0xBF : byte);
    }
    call("_codecs", "encode", [&] {
      text(utf8);
      text("latin1");
    });
  }

  void list(const Value::List& items) {
    op(Op::EmptyList);
    op(Op::Mark);
    for (const Value& item : items) value(item);
    op(Op::Appends);
  }

  void dict(const Value::Dict& entries) {
    op(Op::EmptyDict);
    op(Op::Mark);
    for (const auto& [key, item] : entries) {
      text(key);
      value(item);
    }
    op(Op::SetItems);
  }

  void global(std::string_view module, std::string_view name) {
    op(Op::Global);
    bytes_ += concat(module, '\n', name, '\n');
  }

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

  void integers(const std::vector<int64_t>& numbers) {
    tuple([&] {
      for (const int64_t number : numbers) integer(number);
    });
  }

  /// A dense array keeps its strides and is written as it is in memory. Any other is packed
  /// row-major.
  void tensor(const Array& array) {
    const ElementType& type = type_of(array);
    const bool typed = !type.storage.empty();
    call("torch._utils", typed ? "_rebuild_tensor_v2" : "_rebuild_tensor_v3", [&] {
      tuple([&] {
        text("storage");
        global(typed ? "torch" : "torch.storage", typed ? type.storage : "UntypedStorage");
        text(std::to_string(arrays_.size()));
        text("cpu");
        integer(array.numel() * static_cast<int64_t>(typed ? 1 : type.size));
      });
      op(Op::BinPersId);
      integer(0);
      integers(array.shape);
      integers(is_dense(array) ? array.strides : dense_strides(array.shape));
      value(array.requires_grad);
      call("collections", "OrderedDict", [] {});
      if (!typed) global("torch", type.torch);
    });
    arrays_.push_back(&array);
  }

  void sparse_tensor(const Value::Sparse& sparse) {
    call("torch._utils", "_rebuild_sparse_tensor", [&] {
      call("torch.serialization", "_get_layout", [&] { text("torch." + sparse.layout); });
      tuple([&] {
        for (const Array& part : sparse.parts) tensor(part);
        call("torch", "Size", [&] { integers(sparse.shape); });
      });
    });
  }

  std::string bytes_;
  std::vector<const Array*> arrays_;
};

}  // namespace

void write_pt(Writer& out, const Value& value) {
  const Pickler pickler(value);
  ZipWriter zip(out);
  zip.add("archive/data.pkl", pickler.bytes());
  zip.add("archive/byteorder", "little");
  for (size_t key = 0; const Array* array : pickler.arrays()) {
    const Array flat{array->dtype, {array->numel()}, {1}, array->bytes};
    zip.add("archive/data/" + std::to_string(key++), [&](const Consumer& consume) {
      stream_row_major(is_dense(*array) ? flat : *array, consume);
    });
  }
  zip.add("archive/version", "3\n");
  zip.finish();
}

}  // namespace snn
