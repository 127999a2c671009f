#pragma once

#include <map>

#include "files/zip.h"
#include "snn/io/store.h"
#include "snn/io/value.h"

// The formats behind `read_value` and `write_value`. Errors do not name the file: see `naming`.

namespace snn {

namespace pickle {
struct File;
}

/// Whether `file` starts like one of the formats below.
bool is_tensor_file(const Bytes& file);
/// Reads whichever of them it is, except an index of shards.
Value parse_value(const Bytes& file);

/// Refuses a file to which more than one of these `things` was saved.
[[noreturn]] void refuse_several(const char* things);

/// The entries of one of torch's archives, without the root folder in their names.
using Records = std::map<std::string, Bytes>;
Records records_of(const ZipEntries& entries);

/// What `torch.save` writes since 1.6, or a TorchScript archive.
bool is_pt(const Records& records);
pickle::File open_pt(Records records);
void write_pt(Writer& out, const Value& value);

/// A plain pickle, or what `torch.save` wrote before 1.6.
bool is_pickle(const Bytes& file);
pickle::File open_pickle(const Bytes& bytes);
/// A file of that older kind which holds one bare storage.
pickle::File open_embedded_storage(const Bytes& bytes);

/// Writes the very objects of a file that holds a pickle as a `.pt` file, or names one that it
/// cannot keep. Returns false for a file of another format.
bool copy_to_pt(const Bytes& file, Writer& out);

/// What `torch.export.save` writes. It gives the weights and then the constants.
bool is_exported_program(const Records& records);
Value parse_exported_program(const Records& records);

using Metadata = std::map<std::string, std::string>;
bool is_safetensors(const Bytes& file);
Value parse_safetensors(const Bytes& file);
Metadata safetensors_metadata(const Bytes& file);
void write_safetensors(Writer& out, const Value::Dict& tensors,
                       const Metadata& metadata = {{"format", "pt"}});

/// The JSON file that says which of several files beside it holds each tensor of a large model.
bool is_shard_index(const Bytes& file);
Value parse_shard_index(const Bytes& file, const std::function<Value(const std::string&)>& shard);

bool is_npy(const Bytes& file);
Value parse_npy(const Bytes& file);
Value parse_npz(const ZipEntries& entries);
void write_npy(Writer& out, const Array& array);
void write_npz(Writer& out, const Value::Dict& tensors);

}  // namespace snn
