#include "snn/io/convert.h"

#include <torch/utils.h>

#include "checkpoint/shards.h"
#include "files/files.h"
#include "network_files/network_document.h"
#include "snn/modules/fold.h"
#include "tensors/assignment.h"
#include "tensors/formats/pickler.h"
#include "tensors/formats/tensor_files.h"
#include "tensors/formats/value_tree.h"

namespace snn {
namespace {

namespace fs = std::filesystem;

/// Whether the format has only named tensors, without nesting or other values.
bool is_flat(const fs::path& out) { return has_extension(out, {".safetensors", ".npz", ".npy"}); }

bool keeps_only_tensors(const fs::path& out, const ConvertOptions& options) {
  return options.weights_only() || is_flat(out);
}

/// Throws if writing the tensors of `tree` to `out` would lose a tensor, or anything else that was
/// not to be left out.
void check_nothing_lost(const Value& tree, const fs::path& out, bool weights_only) {
  Value::Dict tensors, others;
  walk(tree, [&](const std::string& path, const Value& value) {
    // A list that reaches a .pt file this way was a NumPy array of objects.
    const bool container = value.is<Value::Dict>() || (value.is<Value::List>() && is_flat(out));
    if (is_unreadable_tensor(value)) {
      tensors.emplace_back(path, value);
    } else if (!value.is_tensor() && !container && !weights_only) {
      others.emplace_back(path, value);
    }
  });
  if (!tensors.empty()) throw FileError("cannot keep ", named_kinds(tensors), kMakeReadable);
  if (others.empty()) return;
  throw FileError("cannot keep ", named_kinds(others), " in ", out.string(), pickle::kOnlyTensors);
}

void write_tensors(Value::Dict tensors, const fs::path& out, const Metadata& metadata = {}) {
  if (extension_of(out) == ".npy") {
    if (tensors.size() == 1) return write_value(out, tensors[0].second);
    throw Error(out.string(), ": a .npy file holds one tensor, not ", tensors.size(),
                "; write a .npz");
  }
  if (tensors.size() == 1 && tensors[0].first.empty()) tensors[0].first = "tensor";
  if (!is_flat(out)) check_distinct_names(tensors);
  if (extension_of(out) != ".safetensors" || metadata.empty()) {
    return write_value(out, tensors);
  }
  const auto file = FileStore().create(out);
  naming(out, [&] { write_safetensors(*file, tensors, metadata); });
  file->commit();
}

/// The notes in the header of a safetensors file, which only another one can keep.
Metadata kept_metadata(const Bytes& file, const fs::path& out, bool weights_only) {
  if (!is_safetensors(file) || weights_only) return {};
  Metadata metadata = safetensors_metadata(file);
  for (const auto& [key, text] : metadata) {
    if (key == "format" || extension_of(out) == ".safetensors") continue;
    throw FileError("cannot keep the metadata '", key, "' in ", out.string(), pickle::kOnlyTensors);
  }
  return metadata;
}

void convert_tensors(const fs::path& in, const fs::path& out, const ConvertOptions& options) {
  FileStore files;
  const Bytes file = files.open(in);
  const Value stored = read_value(in);
  const bool ours = is_checkpoint(stored), whole = !keeps_only_tensors(out, options);
  if (ours) check_checkpoint_format(stored, in);
  const Value contents = merge_shards(stored, in, files);
  if (whole && ours && stored.find("shards") != nullptr) return write_value(out, contents);
  if (whole) {
    const auto copy = files.create(out);
    if (naming(in, [&] { return copy_to_pt(file, *copy); })) return copy->commit();
  }
  const Value* weights = contents.find("state_dict");
  const Value& taken = weights != nullptr && (ours || options.weights_only()) ? *weights : contents;
  const Metadata metadata = naming(in, [&] {
    check_nothing_lost(taken, out, options.weights_only());
    return kept_metadata(file, out, options.weights_only());
  });
  if (whole) return write_value(out, taken);
  write_tensors(taken.tensors(), out, metadata);
}

/// A checkpoint's network or weights are often all that is wanted, so this is no error.
void warn_of_lost_progress(const fs::path& in, const fs::path& out) {
  const Value stored = read_value(in);
  if (!is_checkpoint(stored) || stored.at("parts").tensors().empty()) return;
  warn_once(concat(out.string(), " cannot hold the state of the optimiser, rules and loader in ",
                   in.string(), ", so no run can resume from it; a .pt file keeps them"));
}

/// A graph that was read from NIR is written with the step and the reset that it was read with.
NirOptions for_writing(const fs::path& in, NirOptions options) {
  if (!is_nir_file(in)) return options;
  const Description read = nir_conventions(in, options);
  options.parse({{"dt", read["dt"]}, {"reset", read.value("reset", Description())}});
  return options.tool(unset);
}

void convert_model(const Model& model, const fs::path& in, const fs::path& out, bool text,
                   const ConvertOptions& options) {
  if (text) {
    save_network_as(model, out,
                    NetworkSaveOptions()
                        .name(out.stem())
                        .dialect(options.dialect())
                        .weights(options.weights())
                        .format(extension_of(out) == ".json" ? "json" : "yaml"));
  } else if (extension_of(out) == ".nir") {
    write_nir(*model.network, out, for_writing(in, options.nir()));
  } else if (keeps_only_tensors(out, options)) {
    write_tensors(entry_values(weight_entries(*model.network)), out);
  } else {
    model.checkpoint().save(out);
  }
}

/// A run's checkpoint also says how data is prepared and outputs are read, which inference needs.
Value with_run_of(const Value& stored, const Value& contents) {
  Value::Dict whole = contents.as<Value::Dict>();
  const Value* trainer = stored.at("parts").find("trainer");
  for (auto& [key, value] : whole) {
    if (key == "extra") value = stored.at("extra");
    if (key == "parts" && trainer) value = Value::Dict{{"trainer", *trainer}};
  }
  return whole;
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

  const bool from_tensors = !fs::is_directory(in) && is_tensor_file(FileStore().open(in));
  if (options.fold()) {
    const Model folded{fold(*load_model(in, options.nir()).network)};
    const Value stored = from_tensors ? read_value(in) : Value();
    if (is_checkpoint(stored) && tensors && !keeps_only_tensors(out, options)) {
      write_value(out, with_run_of(stored, folded.checkpoint().contents()));
    } else {
      convert_model(folded, in, out, text, options);
    }
    return out;
  }
  if (from_tensors && !options.weights_only() && (!tensors || is_flat(out))) {
    warn_of_lost_progress(in, out);
  }
  if (tensors && from_tensors) {
    convert_tensors(in, out, options);
  } else {
    convert_model(load_model(in, options.nir()), in, out, text, options);
  }
  return out;
}

}  // namespace snn
