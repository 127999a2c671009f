#pragma once

#include "snn/io/store.h"
#include "snn/io/value.h"

// The formats behind `read_value` and `write_value`. Errors do not name the file: see `naming`.

namespace snn {

/// Whether `file` starts like one of the formats below.
bool is_tensor_file(const Bytes& file);
/// Reads whichever of them it is.
Value parse_value(const Bytes& file);

using ZipEntries = std::vector<std::pair<std::string, Bytes>>;

/// What `torch.save` writes since 1.6, or a TorchScript archive.
bool is_pt(const ZipEntries& entries);
Value parse_pt(const ZipEntries& entries);
void write_pt(Writer& out, const Value& value);

/// A plain pickle, or what `torch.save` wrote before 1.6.
Value parse_pickle(const Bytes& file);
/// A file of that older kind which holds one bare storage.
Array parse_legacy_storage(const Bytes& file);

Value parse_safetensors(const Bytes& file);
void write_safetensors(Writer& out, const Value::Dict& tensors);

Value parse_npy(const Bytes& file);
Value parse_npz(const ZipEntries& entries);
void write_npy(Writer& out, const Array& array);
void write_npz(Writer& out, const Value::Dict& tensors);

}  // namespace snn
