#include "snn/io/inspect.h"

#include <torch/utils.h>

#include "checkpoint/checkpoint_file.h"
#include "checkpoint/descriptions.h"
#include "data/datasets.h"
#include "data/formats/idx.h"
#include "data/formats/png_file.h"
#include "files/files.h"
#include "files/hdf5_file.h"
#include "inspect/inspect_events.h"
#include "music/formats/midi_file.h"
#include "snn/core/network.h"
#include "snn/io/network_files.h"
#include "tensors/formats/tensor_files.h"
#include "tensors/tensor_value.h"

namespace snn {
namespace {

namespace fs = std::filesystem;

/// In float64, a piece at a time so that a large tensor is never copied whole. A complex tensor
/// gives [real, imaginary].
Description tensor_sum(const Tensor& tensor) {
  constexpr int64_t kPiece = 1 << 22;
  if (tensor.is_complex()) {
    return {tensor_sum(torch::real(tensor)), tensor_sum(torch::imag(tensor))};
  }
  if (tensor.numel() <= kPiece) return tensor.to(torch::kDouble).sum().item<double>();
  const Tensor rows = tensor.squeeze();
  double sum = 0;
  for (const Tensor& piece :
       rows.split(std::max<int64_t>(1, kPiece * rows.size(0) / rows.numel()))) {
    sum += tensor_sum(piece).get<double>();
  }
  return sum;
}

void find_opaque(const Value& value, std::set<std::string>& types) {
  if (value.is<Value::Opaque>()) types.insert(value.as<Value::Opaque>().type);
  if (value.is<Value::List>()) {
    for (const Value& item : value.as<Value::List>()) find_opaque(item, types);
  } else if (value.is<Value::Dict>()) {
    for (const auto& entry : value.as<Value::Dict>()) find_opaque(entry.second, types);
  }
}

Description inspect_tensors(const Value& contents) {
  auto tensors = Description::object();
  std::set<std::string> names;
  for (auto& [name, value] : contents.tensors()) {
    const bool sparse = value.is<Value::Sparse>();
    const Array& array = sparse ? value.as<Value::Sparse>().parts.back() : value.as<Array>();
    Description facts = {{"shape", sparse ? value.as<Value::Sparse>().shape : array.shape},
                         {"dtype", array.dtype},
                         {"sum", tensor_sum(borrow_tensor(array))}};
    if (sparse) facts["layout"] = value.as<Value::Sparse>().layout;
    while (!names.insert(name).second) name += "'";
    append_entry(tensors, name, std::move(facts));
  }
  Description result = {{"tensors", std::move(tensors)}};
  std::set<std::string> opaque;
  find_opaque(contents, opaque);
  if (!opaque.empty()) result["opaque"] = opaque;
  return result;
}

Description inspect_midi(const Midi& midi) {
  int64_t pitch_sum = 0;
  for (const Note& note : midi.notes) pitch_sum += note.pitch;
  return {{"format", midi.format},          {"tracks", midi.tracks},  {"division", midi.division},
          {"notes", midi.notes.size()},     {"pitch_sum", pitch_sum}, {"ticks", midi.ticks},
          {"seconds", encode(midi.seconds)}};
}

Value read_pictures(const Bytes& file) {
  if (is_png(file)) return Value::Dict{{"image", parse_png(file)}};
  if (is_idx(file)) return Value::Dict{{"values", parse_idx(file)}};
  if (file.size() == 0) throw FileError("the file is empty");
  throw FileError(
      "expected tensors (.pt, safetensors, NumPy), a saved network, events, images (IDX, PNG) or "
      "MIDI, but it is none of those");
}

/// Any array may be inspected, so one that is no table of events is not an error.
Description events_in_array(const fs::path& path, const EventHints& given) {
  try {
    return inspect_events(path, given);
  } catch (const FileError& error) {
    return {{"no_events", error.what()}};
  }
}

/// A checkpoint may have types that only the program that wrote it registers. That is no error,
/// since its tensors are still worth showing.
Description inspect_checkpoint(const Value& contents, const fs::path& path) {
  check_checkpoint_format(contents, path);
  Description result = {{"version", to_description(contents.at("version"))}};
  try {
    result.update(inspect_model(rebuild_model(contents, path)));
  } catch (const Error& error) {
    result["no_layers"] = error.what();
  }
  return result;
}

Description inspect_network(const fs::path& path, const NirOptions& nir) {
  Description result = inspect_model(load_model(path, nir));
  if (is_nir_file(path)) result["conventions"] = nir_conventions(path, nir);
  return result;
}

struct SavedNetworkSettings : Options<SavedNetworkSettings> {
  Option<NirOptions> nir{this, "nir", NirOptions(), "how a NIR file is read"};
};

}  // namespace

Description inspect_file(const fs::path& path, const Description& settings) {
  const torch::NoGradGuard no_autograd;
  if (fs::is_directory(path)) return inspect_model(load_model(path));
  Bytes bytes = FileStore().open(path);
  const std::string extension = extension_of(path);
  const auto hints = [&] { return EventHintOptions::from(settings).hints(); };
  const bool array = event_format(path, bytes) == EventFormat::array;
  if (!array && (holds_events(path, bytes) || settings.contains("encoding"))) {
    bytes = {};  // a reader maps the file again, and address space may be capped
    return inspect_events(path, hints());
  }
  if (is_midi(bytes)) return inspect_midi(read_midi(path));
  if (is_hdf5(bytes) && !is_nir_file(path)) return inspect_recordings(path);
  const bool tensors = is_tensor_file(bytes) || array;
  if (!tensors && !is_png(bytes) && !is_idx(bytes)) {
    if (extension == ".nir" || is_model_file(path))
      return inspect_network(path, SavedNetworkSettings::from(settings).nir());
    // The reader that the extension suggests says best what is wrong with the file.
    if (has_midi_extension(path)) return inspect_midi(read_midi(path));
    if (extension == ".txt") return inspect_events(path, hints());
  }
  const Value contents =
      tensors ? read_merged(path) : naming(path, [&] { return read_pictures(bytes); });
  Description result = naming(path, [&] { return inspect_tensors(contents); });
  if (is_checkpoint(contents)) result.update(inspect_checkpoint(contents, path));
  if (array) result.update(events_in_array(path, hints()));
  return result;
}

Description inspect_model(const Model& model) {
  Description layers = Description::array();
  int64_t total = 0;
  for (const auto& [path, module] : spiking_modules(*model.network)) {
    if (dynamic_cast<const NetworkImpl*>(module) != nullptr) continue;
    int64_t count = 0;
    for (const Tensor& parameter : module->parameters(false)) count += parameter.numel();
    layers.push_back({{"name", path},
                      {"type", registered_name(typeid(*module)).value_or(module->name())},
                      {"input", encode(module->input_shape())},
                      {"output", encode(module->output_shape())},
                      {"parameters", count}});
    total += count;
  }
  Description result = {{"dt", model.network->dt()}, {"parameters", total}, {"layers", layers}};
  for (const auto& rule : model.rules) result["rules"].push_back(rule->describe()["type"]);
  if (model.optimizer) result["optimizer"] = model.optimizer->describe()["type"];
  if (model.schedule) result["schedule"] = model.schedule->describe()["type"];
  return result;
}

Description profile_of(Module& network) {
  auto layers = Description::object();
  for (const auto& [path, module] : spiking_modules(network)) {
    const auto activity = module->activity();
    if (activity.seconds == 0) continue;
    layers[path] = {{"seconds", activity.seconds}, {"path", activity.path}};
    if (module->spiking()) layers[path]["firing"] = activity.firing();
    if (activity.operations > 0) layers[path]["operations"] = activity.operations;
  }
  return layers;
}

}  // namespace snn
