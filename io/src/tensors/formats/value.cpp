#include "snn/io/value.h"

#include <algorithm>
#include <array>

#include "files/files.h"
#include "files/zip.h"
#include "tensors/formats/tensor_files.h"

namespace snn {
namespace {

namespace fs = std::filesystem;

constexpr size_t kMaxName = 4096;

const Value::Dict* entries_of(const Value& value) {
  if (value.is<Value::Dict>()) return &value.as<Value::Dict>();
  return value.is<Value::Opaque>() ? &value.as<Value::Opaque>().fields : nullptr;
}

void collect_tensors(const Value& value, std::string& path, Value::Dict& found) {
  const auto descend = [&](std::string_view key, const Value& child) {
    const size_t size = path.size();
    path.append(size == 0 ? "" : ".").append(key);
    collect_tensors(child, path, found);
    path.resize(size);
  };
  if (value.is_tensor()) {
    if (path.size() > kMaxName) throw FileError("a tensor's name is past the limit of 4096 bytes");
    found.emplace_back(path, value);
  } else if (const auto* entries = entries_of(value)) {
    for (const auto& [key, child] : *entries) descend(key, child);
  } else if (value.is<Value::List>()) {
    for (size_t i = 0; const Value& child : value.as<Value::List>()) {
      descend(std::to_string(i++), child);
    }
  }
}

bool is_npy(const Bytes& file) { return file.view().starts_with("\x93NUMPY"); }

bool is_pickle(const Bytes& file) {
  return file.size() >= 2 && file.data()[0] == 0x80 && file.data()[1] >= 2 && file.data()[1] < 16;
}

bool is_safetensors(const Bytes& file) {
  return file.size() > 8 && file.view().substr(4, 5) == std::string_view("\0\0\0\0{", 5);
}

}  // namespace

std::string Value::kind() const {
  if (is<Opaque>()) return "an object of type " + std::get<Opaque>(data_).type;
  constexpr std::array kKinds = {"None",     "a boolean",      "an integer", "a float",
                                 "text",     "bytes",          "a list",     "a dictionary",
                                 "a tensor", "a sparse tensor"};
  return kKinds.at(data_.index());
}

const Value* Value::find(std::string_view key) const {
  const Dict* entries = entries_of(*this);
  if (entries == nullptr) return nullptr;
  const auto found = std::ranges::find(*entries, key, &Dict::value_type::first);
  return found == entries->end() ? nullptr : &found->second;
}

const Value& Value::at(std::string_view key) const {
  if (const Value* found = find(key)) return *found;
  const Dict* entries = entries_of(*this);
  if (entries == nullptr) throw FileError("expected a dictionary with '", key, "', found ", kind());
  std::vector<std::string> keys;
  for (const auto& entry : *entries) {
    if (keys.size() < 50) keys.push_back(entry.first.substr(0, 200));
  }
  throw FileError("no key '", key, "'", suggest(std::string(key), keys));
}

Value::Dict Value::tensors() const {
  Dict found;
  std::string path;
  collect_tensors(*this, path, found);
  return found;
}

bool is_tensor_file(const Bytes& file) {
  return is_zip(file) || is_npy(file) || is_safetensors(file) || is_pickle(file);
}

Value parse_value(const Bytes& file) {
  if (is_zip(file)) {
    const auto entries = read_zip(file);
    return is_pt(entries) ? parse_pt(entries) : parse_npz(entries);
  }
  if (is_npy(file)) return parse_npy(file);
  if (is_safetensors(file)) return parse_safetensors(file);
  if (is_pickle(file)) return parse_pickle(file);
  if (file.size() == 0) throw FileError("the file is empty");
  throw FileError("not a .pt, safetensors or NumPy file, nor a pickle of protocol 2 to 5");
}

Value read_value(const fs::path& path, Store& store) {
  const Bytes file = store.open(path);
  return naming(path, [&] { return parse_value(file); });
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
