#include "snn/io/network_files.h"

#include <torch/types.h>

#include "checkpoint/checkpoint_file.h"
#include "checkpoint/descriptions.h"
#include "config/formats/document.h"
#include "config/formats/document_writer.h"
#include "dotted.h"
#include "files/files.h"
#include "files/hdf5_file.h"
#include "network_files/network_document.h"
#include "snn/io/inspect.h"
#include "spaic/spaic.h"
#include "tensors/assignment.h"
#include "tensors/formats/tensor_files.h"

namespace snn {
namespace {

namespace fs = std::filesystem;

template <class AnyFolderOptions>
fs::path folder_of(const AnyFolderOptions& options) {
  options.validate();
  const fs::path name = options.name();
  if (name.empty() || name != name.filename() || name == "." || name == "..") {
    throw OptionError({"name"}, "must be a plain name; the option directory says where it goes");
  }
  return options.directory() / name;
}

torch::Device device_named(const std::string& name) {
  try {
    return {name};
  } catch (const c10::Error&) {
    throw OptionError({"device"}, "unknown device '" + name + "'; expected cpu, cuda or cuda:N");
  }
}

bool has_text_extension(const fs::path& path) {
  return has_extension(path, {".json", ".yml", ".yaml", ".txt"});
}

/// The text file in a network's folder: the one named as the folder is, or else the only one.
std::optional<fs::path> text_file_in(const fs::path& folder) {
  const fs::path name = fs::canonical(folder).filename();
  for (const char* extension : {"", ".yml", ".yaml", ".json", ".txt"}) {
    fs::path file = folder / (name.string() + extension);
    if (fs::is_regular_file(file)) return file;
  }
  std::vector<fs::path> files;
  for (const auto& entry : fs::directory_iterator(folder)) {
    if (has_text_extension(entry.path())) files.push_back(entry.path());
  }
  return files.size() == 1 ? std::optional(files[0]) : std::nullopt;
}

/// A file that a network file names. Neither ".." nor a symbolic link leads out of its folder.
fs::path file_within(const fs::path& folder, const std::string& name) {
  std::error_code error;
  const fs::path root = fs::weakly_canonical(fs::absolute(folder.empty() ? "." : folder), error);
  const fs::path inside = fs::weakly_canonical(root / name, error).lexically_relative(root);
  if (error || inside.empty() || *inside.begin() == "..") {
    throw FileError("'", name, "' is outside the network's folder, so it is not opened");
  }
  return folder / inside;
}

Model load_document(const Description& document, const SideFiles& files, const fs::path& source,
                    const NetworkLoadOptions& options) {
  const torch::Device device = device_named(options.device());
  Model model = at_place(source.string(), [&] {
    if (is_network_document(document))
      return from_document(document, files, options.load_weights());
    if (is_spaic_document(document)) return from_spaic(document, files, options.load_weights());
    throw FileError("not a saved network, in our dialect or in SPAIC's");
  });
  model.network->to(device);
  mark_as_loaded(model);
  return model;
}

}  // namespace

// Files that share a folder must not share their weights.
std::string weights_folder(const fs::path& text_file) {
  const bool own_folder = fs::absolute(text_file).parent_path().filename() == text_file.stem();
  return own_folder ? "parameters" : text_file.filename().string() + ".parameters";
}

SavedNetwork save_network_as(const Model& model, const fs::path& path,
                             const NetworkSaveOptions& options) {
  options.validate();
  const std::string folder = weights_folder(path);
  SavedNetwork saved = options.dialect() == "spaic"
                           ? to_spaic(model, options.name(), options.weights(), folder)
                           : to_document(model, options.weights(), folder);
  saved.path = path;
  if (!options.write()) return saved;
  const std::string text = (options.format() == "json" ? format_json : format_yaml)(saved.document);
  for (const auto& [name, content] : saved.files) write_value(path.parent_path() / name, content);
  write_file(path, text);
  return saved;
}

SavedNetwork network_save(const Model& model, const NetworkSaveOptions& options) {
  const bool json = options.format() == "json";
  const fs::path folder = folder_of(options);
  SavedNetwork saved =
      save_network_as(model, folder / (options.name() + (json ? ".json" : ".yml")), options);
  // The loader would take a file of the other format for this network, whose weights are gone.
  if (options.write()) fs::remove(folder / (options.name() + (json ? ".yml" : ".json")));
  return saved;
}

Model network_load(const fs::path& path, const NetworkLoadOptions& options) {
  const auto file = fs::is_directory(path) ? text_file_in(path) : path;
  if (!file && fs::exists(path / "last.pt")) {
    throw FileError(path.string(),
                    ": this is the folder of a run; name a checkpoint in it, such as ",
                    (path / "last.pt").string());
  }
  if (!file) {
    throw FileError(path.string(), ": the folder has no network file of its own name (.json or ",
                    ".yml); for weights alone, build the network and call state_from_dict");
  }
  const auto beside = [&](const std::string& name) {
    return read_value(file_within(file->parent_path(), name));
  };
  return load_document(read_document(*file).root, beside, *file, options);
}

Model network_load(const SavedNetwork& saved, const NetworkLoadOptions& options) {
  const Value files = saved.files;
  const auto beside = [&](const std::string& name) {
    return files.at(fs::path(name).lexically_normal().string());
  };
  return load_document(saved.document, beside, saved.path, options);
}

StateDict save_state(const torch::nn::Module& network, const StateOptions& options) {
  const fs::path file = folder_of(options) / "parameters" / kWeightsFile;
  const Value::Dict weights = options.dialect() == "spaic"
                                  ? spaic_parameters(network, options.name())
                                  : entry_values(weight_entries(network));
  if (options.write()) write_value(file, weights);
  StateDict state;
  for (const auto& [key, value] : weights) state.insert(key, value.tensor());
  return state;
}

void state_from_dict(torch::nn::Module& network, const StateDict& state,
                     const StateOptions& options) {
  const auto device =
      options.device() ? std::optional(device_named(*options.device())) : std::nullopt;
  const bool spaic = !state.is_empty() && state.front().key().find("<net>") != std::string::npos;
  load_state_dict(network, spaic ? from_spaic_parameters(network, state) : state);
  if (device) network.to(*device);
}

void state_from_dict(torch::nn::Module& network, const StateOptions& options) {
  const fs::path file = folder_of(options) / "parameters" / kWeightsFile;
  const Value saved = read_value(file);
  at_place(file.string(), [&] {
    StateDict state;
    for (const auto& [key, value] : saved.tensors()) state.insert(key, value.tensor());
    state_from_dict(network, state, options);
  });
}

bool is_model_file(const fs::path& path) {
  if (fs::is_directory(path)) return text_file_in(path).has_value();
  const Bytes file = FileStore().open(path);
  if (is_hdf5(file)) return naming(path, [&] { return Hdf5Node(path).has("node"); });
  if (is_tensor_file(file)) return is_checkpoint(read_value(path));
  if (!has_text_extension(path)) return false;
  const Description document = read_document(path).root;
  return is_network_document(document) || is_spaic_document(document);
}

Model load_model(const fs::path& path, const NirOptions& nir) {
  if (fs::is_directory(path) || has_text_extension(path)) return network_load(path);
  if (extension_of(path) == ".nir" || is_hdf5(FileStore().open(path))) return {read_nir(path, nir)};
  return load_checkpoint(path);
}

}  // namespace snn
