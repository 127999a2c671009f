#include <iomanip>

#include "checkpoint/checkpoint_file.h"
#include "checkpoint/descriptions.h"
#include "command.h"
#include "data/datasets.h"
#include "data/formats/idx.h"
#include "data/formats/png_file.h"
#include "files/files.h"
#include "files/hdf5_file.h"
#include "inspect_events.h"
#include "music/formats/midi_file.h"
#include "network_files/network_document.h"
#include "snn/core/network.h"
#include "tensors/formats/tensor_files.h"
#include "tensors/tensor_value.h"

namespace snn::app {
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
  Description::object_t tensors;  // appended to directly, since a lookup in it takes linear time
  std::set<std::string> names;
  for (auto& [name, value] : contents.tensors()) {
    const bool sparse = value.is<Value::Sparse>();
    const Array& array = sparse ? value.as<Value::Sparse>().parts.back() : value.as<Array>();
    Description facts = {{"shape", sparse ? value.as<Value::Sparse>().shape : array.shape},
                         {"dtype", array.dtype},
                         {"sum", tensor_sum(borrow_tensor(array))}};
    if (sparse) facts["layout"] = value.as<Value::Sparse>().layout;
    while (!names.insert(name).second) name += "'";
    tensors.Container::emplace_back(name, std::move(facts));
  }
  Description result = {{"tensors", std::move(tensors)}};
  std::set<std::string> opaque;
  find_opaque(contents, opaque);
  if (!opaque.empty()) result["opaque"] = opaque;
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

Description inspect_midi(const Midi& midi) {
  int64_t pitch_sum = 0;
  for (const Note& note : midi.notes) pitch_sum += note.pitch;
  return {{"format", midi.format},          {"tracks", midi.tracks},  {"division", midi.division},
          {"notes", midi.notes.size()},     {"pitch_sum", pitch_sum}, {"ticks", midi.ticks},
          {"seconds", encode(midi.seconds)}};
}

/// Names come from the file, so control characters must not reach a terminal.
std::string cell_text(const Description& value) {
  if (value.is_null()) return "-";
  if (value.is_number_float()) return concat(value.get<double>());
  const std::string text = value.dump(-1, ' ', false, Description::error_handler_t::replace);
  return value.is_string() ? text.substr(1, text.size() - 2) : text;
}

void print_table(const Description& rows, const std::vector<std::string>& columns,
                 std::ostream& out) {
  std::vector<std::vector<std::string>> cells = {columns};
  for (const auto& row : rows) {
    cells.emplace_back();
    for (const auto& column : columns)
      cells.back().push_back(cell_text(row.value(column, Description())));
  }
  std::vector<size_t> widths(columns.size());
  for (const auto& line : cells) {
    for (size_t c = 0; c + 1 < line.size(); ++c)
      widths[c] = std::max(widths[c], line[c].size() + 2);
  }
  for (const auto& line : cells) {
    for (size_t c = 0; c < line.size(); ++c)
      out << std::left << std::setw(static_cast<int>(widths[c])) << line[c];
    out << '\n';
  }
  out << '\n';
}

class InspectCommand : public Command {
 public:
  std::vector<Flag> flags() override {
    return {{"FILE", &file_, "a tensor file, checkpoint, network, MIDI file or event recording"}};
  }

  Description run(const Common& common) override {
    const fs::path path = file_;
    if (fs::is_directory(path)) return inspect_model(load_model(path));
    const Bytes bytes = FileStore().open(path);
    const std::string extension = extension_of(path);
    if (is_midi(bytes) || has_midi_extension(path)) return inspect_midi(read_midi(path));
    if (holds_events(path, bytes)) return inspect_events(path, hints(common));
    if (is_hdf5(bytes) && !naming(path, [&] { return Hdf5Node(path).has("node"); })) {
      return inspect_recordings(path);
    }
    if (!is_tensor_file(bytes) && (extension == ".nir" || is_model_file(path))) {
      return inspect_model(load_model(path, common.nir_options()));
    }
    const Value contents = is_tensor_file(bytes)
                               ? read_merged(path)
                               : naming(path, [&] { return read_pictures(bytes); });
    Description result = naming(path, [&] { return inspect_tensors(contents); });
    if (is_checkpoint(contents)) result.update(inspect_checkpoint(contents));
    if (extension == ".npy" || extension == ".npz")
      result.update(events_in_array(path, hints(common)));
    return result;
  }

  void print(const Description& result, std::ostream& out) const override {
    Description rest = result;
    if (result.contains("tensors")) {
      Description rows = Description::array();
      for (const auto& item : result["tensors"].items()) {
        rows.push_back(item.value());
        rows.back()["tensor"] = item.key();
      }
      print_table(rows, {"tensor", "shape", "dtype", "sum"}, out);
    }
    if (result.contains("layers")) {
      print_table(result["layers"], {"name", "type", "input", "output", "parameters"}, out);
    }
    rest.erase("tensors");
    rest.erase("layers");
    Command::print(rest, out);
  }

 private:
  static EventHints hints(const Common& common) {
    return EventHintOptions::from(common.settings()).hints();
  }

  static Value read_pictures(const Bytes& file) {
    if (is_png(file)) return Value::Dict{{"image", parse_png(file)}};
    if (is_idx(file)) return Value::Dict{{"values", parse_idx(file)}};
    if (file.size() == 0) throw FileError("the file is empty");
    throw FileError(
        "expected tensors (.pt, safetensors, NumPy), a saved network, events, images (IDX, PNG) or "
        "MIDI, but it is none of those");
  }

  /// Any array may be inspected, so one that is no table of events is not an error.
  static Description events_in_array(const fs::path& path, const EventHints& given) {
    try {
      return inspect_events(path, given);
    } catch (const FileError& error) {
      return {{"no_events", error.what()}};
    }
  }

  /// Its tensors are worth showing even if it has types that only its own program registers.
  Description inspect_checkpoint(const Value& contents) const {
    check_checkpoint_format(contents, file_);
    Description result = {{"version", to_description(contents.at("version"))}};
    try {
      result.update(inspect_model(rebuild_model(contents, file_)));
    } catch (const Error& error) {
      result["no_layers"] = error.what();
    }
    return result;
  }

  std::string file_;
};

}  // namespace

SNN_COMMAND(InspectCommand, "inspect", "Show what a file holds",
            "snn inspect best.pth\nsnn inspect model.nir\nsnn inspect song.mid --json\n"
            "snn inspect camera.csv --set time_unit=ms --set allow_truncated=true");

}  // namespace snn::app
