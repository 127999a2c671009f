#include "snn/io/convert.h"

#include <torch/utils.h>

#include "files/files.h"
#include "network_files/network_document.h"
#include "tensors/assignment.h"
#include "tensors/formats/tensor_files.h"

namespace snn {
namespace {

namespace fs = std::filesystem;

bool keeps_only_tensors(const fs::path& out, const ConvertOptions& options) {
  return options.weights_only() || has_extension(out, {".safetensors", ".npz", ".npy"});
}

/// Replaces each object that `torch.load(weights_only=True)` would refuse by the tensors in it.
Value without_objects(const Value& value) {
  if (value.is<Value::Opaque>()) return value.tensors().empty() ? Value() : Value(value.tensors());
  if (value.is<Value::List>()) {
    Value::List items;
    for (const Value& item : value.as<Value::List>()) items.push_back(without_objects(item));
    return items;
  }
  if (!value.is<Value::Dict>()) return value;
  Value::Dict entries;
  for (const auto& [key, item] : value.as<Value::Dict>())
    entries.emplace_back(key, without_objects(item));
  return entries;
}

void write_tensors(Value::Dict tensors, const fs::path& out) {
  if (extension_of(out) == ".npy") {
    if (tensors.size() == 1) return write_value(out, tensors[0].second);
    throw Error(out.string(), ": a .npy file holds one tensor, not ", tensors.size(),
                "; write a .npz");
  }
  if (tensors.size() == 1 && tensors[0].first.empty()) tensors[0].first = "tensor";
  write_value(out, tensors);
}

void convert_tensors(const Value& contents, const fs::path& in, const fs::path& out,
                     const ConvertOptions& options) {
  if (is_checkpoint(contents)) check_checkpoint_format(contents, in);
  if (!keeps_only_tensors(out, options)) return write_value(out, without_objects(contents));
  const Value* weights = contents.find("state_dict");
  const bool select = weights != nullptr && (options.weights_only() || is_checkpoint(contents));
  write_tensors((select ? *weights : contents).tensors(), out);
}

void convert_model(const Model& model, const fs::path& out, bool text,
                   const ConvertOptions& options) {
  if (text) {
    save_network_as(model, out,
                    NetworkSaveOptions()
                        .name(out.stem())
                        .dialect(options.dialect())
                        .weights(options.weights())
                        .format(extension_of(out) == ".json" ? "json" : "yaml"));
  } else if (extension_of(out) == ".nir") {
    write_nir(*model.network, out, options.nir());
  } else if (keeps_only_tensors(out, options)) {
    write_tensors(entry_values(weight_entries(*model.network)), out);
  } else {
    model.checkpoint().save(out);
  }
}

}  // namespace

fs::path convert_file(const fs::path& in, const fs::path& destination,
                      const ConvertOptions& options) {
  const torch::NoGradGuard no_autograd;
  options.validate();
  const auto check_free = [&](const fs::path& path) {
    if (!options.force() && fs::exists(path))
      throw Error(path.string(), " exists; give --force to replace it");
  };
  fs::path out = destination.lexically_normal();
  if (!out.has_filename()) out = out.parent_path();
  if (!out.has_extension()) out /= out.filename().string() + ".json";
  const bool tensors =
      has_extension(out, {".pt", ".pth", ".ckpt", ".bin", ".safetensors", ".npz", ".npy"});
  const bool text = has_extension(out, {".json", ".yml", ".yaml"});
  if (!tensors && !text && extension_of(out) != ".nir") {
    throw Error(out.string(), ": unknown format; end it in .pt, .safetensors, .npz, .npy, .nir, ",
                ".json or .yml");
  }
  if (!text && (options.dialect() != "snn" || options.weights() != "separate")) {
    throw Error("--dialect and --weights are for a network file: a .json, a .yml or a folder");
  }
  if (!tensors && options.weights_only())
    throw Error("--weights-only is for a file of tensors, such as a .pt");
  check_free(out);
  if (text && options.weights() != "combined") check_free(out.parent_path() / weights_folder(out));

  if (tensors && !fs::is_directory(in) && is_tensor_file(FileStore().open(in))) {
    convert_tensors(read_merged(in), in, out, options);
  } else {
    convert_model(load_model(in, options.nir()), out, text, options);
  }
  return out;
}

}  // namespace snn
