#include "tensors/formats/pickler.h"

#include <algorithm>
#include <utility>

#include "files/text.h"
#include "tensors/formats/tensor_files.h"

namespace snn {
namespace pickle {

Pickler::Pickler() { op(Op::Proto, uint8_t{2}); }

void Pickler::value(const Value& value) {
  if (value.is_none()) {
    op(Op::None);
  } else if (value.is<bool>()) {
    op(value.as<bool>() ? Op::NewTrue : Op::NewFalse);
  } else if (value.is<int64_t>()) {
    integer(value.as<int64_t>());
  } else if (value.is<double>()) {
    op(Op::BinFloat, value.as<double>());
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

void Pickler::integer(int64_t number) {
  if (std::in_range<int32_t>(number)) return op(Op::BinInt, static_cast<int32_t>(number));
  op(Op::Long1, uint8_t{sizeof(number)});
  append_le(bytes_, number);
}

void Pickler::integers(const std::vector<int64_t>& numbers) {
  tuple([&] {
    for (const int64_t number : numbers) integer(number);
  });
}

void Pickler::text(std::string_view given) {
  sized<uint32_t>(Op::BinUnicode, escape_stray_bytes(given));
}

void Pickler::binary(const Bytes& content) {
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

void Pickler::list(const Value::List& items) {
  op(Op::EmptyList);
  op(Op::Mark);
  for (const Value& item : items) value(item);
  op(Op::Appends);
}

void Pickler::dict(const Value::Dict& entries) {
  op(Op::EmptyDict);
  op(Op::Mark);
  for (const auto& [key, item] : entries) {
    text(key);
    value(item);
  }
  op(Op::SetItems);
}

void Pickler::global(std::string_view module, std::string_view name) {
  op(Op::Global);
  bytes_ += concat(module, '\n', name, '\n');
}

size_t Pickler::add_storage(Array elements) {
  storages_.push_back(std::move(elements));
  return storages_.size() - 1;
}

void Pickler::storage(size_t key, std::string_view class_name) {
  const Array& elements = storages_[key];
  const bool typed = class_name != "UntypedStorage";
  tuple([&] {
    text("storage");
    global(typed ? "torch" : "torch.storage", class_name);
    text(std::to_string(key));
    text("cpu");
    integer(elements.numel() * static_cast<int64_t>(typed ? 1 : type_of(elements).size));
  });
  op(Op::BinPersId);
}

// A dense array keeps its strides and is written as it is in memory. Any other is packed row-major.
void Pickler::tensor(const Array& array) {
  const ElementType& type = type_of(array);
  const bool typed = !type.storage.empty(), dense = is_dense(array);
  const size_t key =
      add_storage(dense ? Array{array.dtype, {array.numel()}, {1}, array.bytes} : array);
  call("torch._utils", typed ? "_rebuild_tensor_v2" : "_rebuild_tensor_v3", [&] {
    storage(key, typed ? type.storage : "UntypedStorage");
    integer(0);
    integers(array.shape);
    integers(dense ? array.strides : dense_strides(array.shape));
    value(array.requires_grad);
    call("collections", "OrderedDict", [] {});
    if (!typed) global("torch", type.torch);
  });
}

void Pickler::sparse_tensor(const Value::Sparse& sparse) {
  call("torch._utils", "_rebuild_sparse_tensor", [&] {
    call("torch.serialization", "_get_layout", [&] { text("torch." + sparse.layout); });
    tuple([&] {
      for (const Array& part : sparse.parts) tensor(part);
      call("torch", "Size", [&] { integers(sparse.shape); });
    });
  });
}

void Pickler::write_archive(Writer& out) {
  op(Op::Stop);
  ZipWriter zip(out);
  zip.add("archive/data.pkl", bytes_);
  zip.add("archive/byteorder", "little");
  for (size_t key = 0; key < storages_.size(); ++key) {
    zip.add("archive/data/" + std::to_string(key),
            [&](const Consumer& consume) { stream_row_major(storages_[key], consume); });
  }
  zip.add("archive/version", "3\n");
  zip.finish();
}

}  // namespace pickle

void write_pt(Writer& out, const Value& value) {
  pickle::Pickler pickler;
  pickler.value(value);
  pickler.write_archive(out);
}

}  // namespace snn
