#include "snn/io/network_files.h"

#include <torch/types.h>

#include <random>

#include "checkpoint/checkpoint_file.h"
#include "checkpoint/descriptions.h"
#include "config/formats/document.h"
#include "config/formats/document_writer.h"
#include "dotted.h"
#include "files/file_lock.h"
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
fs::path network_folder(const AnyFolderOptions& options) {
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

SavedNetwork describe_model(const Model& model, const fs::path& path, const std::string& folder,
                            const NetworkSaveOptions& options) {
  SavedNetwork saved = options.dialect() == "spaic"
                           ? to_spaic(model, options.name(), options.weights(), folder)
                           : to_document(model, options.weights(), folder);
  saved.path = path;
  return saved;
}

/// The text file goes last, so it never names a file that is not yet there.
void write_network(const SavedNetwork& saved, const NetworkSaveOptions& options) {
  const std::string text = (options.format() == "json" ? format_json : format_yaml)(saved.document);
  for (const auto& [name, content] : saved.files)
    write_value(saved.path.parent_path() / name, content);
  write_file(saved.path, text);
}

/// The same network in another format: a loader might take it, though it has the same weights'
/// folder as `text_file`.
void remove_twins(const fs::path& text_file) {
  for (const char* extension : {".json", ".yml", ".yaml"}) {
    const fs::path twin = fs::path(text_file).replace_extension(extension);
    if (twin == text_file || weights_folder(twin) != weights_folder(text_file)) continue;
    try {
      if (fs::is_regular_file(twin) && is_model_file(twin)) fs::remove(twin);
    } catch (const FileError&) {
      continue;  // it is no network, so it is the user's
    }
  }
}

/// Replaces several files as if at once. The text file is first switched to a spare copy of the
/// new weights, so that no text file names the old ones while they are overwritten.
void replace_network(const Model& model, const SavedNetwork& saved,
                     const NetworkSaveOptions& options) {
  constexpr std::string_view kSpare = ".spare-";
  const fs::path root = saved.path.parent_path();
  const std::string folder = weights_folder(saved.path);
  expect_replaceable(saved.path);
  for (const auto& file : saved.files) expect_replaceable(root / file.first);

  const std::string spare = concat(folder, "/", kSpare, std::hex, std::random_device()());
  writing(root / folder, [&] {
    fs::create_directory(root / spare);
    std::error_code unsupported;
    fs::permissions(root / spare, fs::perms::owner_all, unsupported);
  });
  write_network(describe_model(model, saved.path, spare, options), options);
  remove_twins(saved.path);
  write_network(saved, options);
  for (const auto& entry : fs::directory_iterator(root / folder)) {
    if (entry.path().filename().string().starts_with(kSpare)) fs::remove_all(entry.path());
  }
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
  SavedNetwork saved = describe_model(model, path, weights_folder(path), options);
  if (!options.write()) return saved;
  const fs::path weights = path.parent_path() / weights_folder(path);
  const LockedFile lock = writing(
      path, [&] { return LockedFile(weights.string() + ".lock", LockedFile::IfBusy::wait); });
  if (!saved.files.empty() && fs::is_directory(weights)) {
    replace_network(model, saved, options);
  } else {
    write_network(saved, options);
  }
  return saved;
}

SavedNetwork network_save(const Model& model, const NetworkSaveOptions& options) {
  const char* extension = options.format() == "json" ? ".json" : ".yml";
  const fs::path file = network_folder(options) / (options.name() + extension);
  SavedNetwork saved = save_network_as(model, file, options);
  if (options.write()) remove_twins(file);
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
  std::error_code none;
  const auto written = fs::last_write_time(*file, none);
  Model model = load_document(read_document(*file).root, beside, *file, options);
  if (fs::last_write_time(*file, none) != written) {
    throw FileError(file->string(), ": it was saved again while it was being read; try again");
  }
  return model;
}

Model network_load(const SavedNetwork& saved, const NetworkLoadOptions& options) {
  const Value files = saved.files;
  const auto beside = [&](const std::string& name) {
    return files.at(fs::path(name).lexically_normal().string());
  };
  return load_document(saved.document, beside, saved.path, options);
}

StateDict save_state(const torch::nn::Module& network, const StateOptions& options) {
  const fs::path file = network_folder(options) / "parameters" / kWeightsFile;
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
  const fs::path file = network_folder(options) / "parameters" / kWeightsFile;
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
  if (is_hdf5(file)) return is_nir_file(path);
  if (is_tensor_file(file)) return is_checkpoint(read_value(path));
  if (!has_text_extension(path)) return false;
  const Description document = read_document(path).root;
  return is_network_document(document) || is_spaic_document(document);
}

Model load_model(const fs::path& path, const NirOptions& nir) {
  if (fs::is_directory(path)) return network_load(path);
  const Bytes file = FileStore().open(path);
  if (is_tensor_file(file)) return load_checkpoint(path);
  if (is_hdf5(file) || extension_of(path) == ".nir") return {read_nir(path, nir)};
  return has_text_extension(path) ? network_load(path) : load_checkpoint(path);
}

}  // namespace snn
