// Tells the formats of tensors apart.
#include "snn/io/value.h"

#include "files/files.h"
#include "tensors/formats/pickler.h"
#include "tensors/formats/python_objects.h"
#include "tensors/formats/tensor_files.h"

namespace snn {

namespace fs = std::filesystem;

bool is_pickle(const Bytes& file) {
  return file.size() >= 2 && file.data()[0] == 0x80 && file.data()[1] >= 2 && file.data()[1] < 16;
}

bool is_tensor_file(const Bytes& file) {
  return is_zip(file) || is_npy(file) || is_safetensors(file) || is_pickle(file) ||
         is_shard_index(file);
}

void refuse_several(const char* things) {
  throw FileError("it holds several ", things,
                  ", one after another; save each to a file of its own");
}

Value parse_value(const Bytes& file) {
  if (is_zip(file)) {
    const ZipEntries entries = read_zip(file);
    Records records = records_of(entries);
    if (is_pt(records)) return pickle::interpret(open_pt(std::move(records)));
    return is_exported_program(records) ? parse_exported_program(records) : parse_npz(entries);
  }
  if (is_npy(file)) return parse_npy(file);
  if (is_safetensors(file)) return parse_safetensors(file);
  if (is_pickle(file)) return pickle::interpret(open_pickle(file));
  if (file.size() == 0) throw FileError("the file is empty");
  throw FileError("not a .pt, safetensors or NumPy file, nor a pickle of protocol 2 to 5");
}

bool copy_to_pt(const Bytes& file, Writer& out) {
  Records records = is_zip(file) ? records_of(read_zip(file)) : Records();
  if (is_pt(records)) {
    pickle::copy(open_pt(std::move(records)), out);
  } else if (is_exported_program(records)) {
    throw FileError("cannot keep the exported program", pickle::kOnlyTensors);
  } else if (is_pickle(file) && !is_safetensors(file)) {
    pickle::copy(open_pickle(file), out);
  } else {
    return false;
  }
  return true;
}

Value read_value(const fs::path& path, Store& store) {
  const Bytes file = store.open(path);
  const auto shard = [&](const std::string& name) {
    const Bytes beside = store.open(path.parent_path() / name);
    return naming(name, [&] { return parse_value(beside); });
  };
  return naming(path, [&] {
    return is_shard_index(file) ? parse_shard_index(file, shard) : parse_value(file);
  });
}

Value read_value(const fs::path& path) {
  FileStore files;
  return read_value(path, files);
}

void write_value(const fs::path& path, const Value& value, Store& store) {
  const std::string extension = extension_of(path);
  const auto out = store.create(path);
  naming(path, [&] {
    if (extension == ".npy") {
      write_npy(*out, value.as<Array>());
    } else if (extension == ".npz") {
      write_npz(*out, value.tensors());
    } else if (extension == ".safetensors") {
      write_safetensors(*out, value.tensors());
    } else {
      write_pt(*out, value);
    }
  });
  out->commit();
}

void write_value(const fs::path& path, const Value& value) {
  FileStore files;
  write_value(path, value, files);
}

}  // namespace snn
