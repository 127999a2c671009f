#include "command.h"
#include "files/files.h"
#include "network_files/network_document.h"
#include "tensors/assignment.h"
#include "tensors/formats/tensor_files.h"

namespace snn::app {
namespace {

namespace fs = std::filesystem;

class ConvertCommand : public Command {
 public:
  std::vector<Flag> flags() override {
    return {{"IN", &in_, "a checkpoint, network file or folder, NIR file, or any tensor file"},
            {"OUT", &out_, "*.pt, *.safetensors, *.npz, *.npy, *.nir, *.json, *.yml, or a folder"},
            {"--dialect", &dialect_, "of a network file: snn or spaic"},
            {"--weights", &weights_, "of a network file: separate, combined or none"},
            {"--weights-only", &weights_only_, "write a plain state_dict, not a checkpoint"},
            {"--force", &force_, "replace OUT if it exists"}};
  }

  Description run(const Common& common) override {
    const NirOptions nir = common.nir_options();
    fs::path out = fs::path(out_).lexically_normal();
    if (!out.has_filename()) out = out.parent_path();
    if (!out.has_extension()) out /= out.filename().string() + ".json";
    const bool tensors =
        has_extension(out, {".pt", ".pth", ".ckpt", ".bin", ".safetensors", ".npz", ".npy"});
    const bool text = has_extension(out, {".json", ".yml", ".yaml"});
    if (!tensors && !text && extension_of(out) != ".nir") {
      throw Error(out.string(), ": unknown format; end it in .pt, .safetensors, .npz, .npy, .nir, ",
                  ".json or .yml");
    }
    if (!text && (dialect_ != "snn" || weights_ != "separate")) {
      throw Error("--dialect and --weights are for a network file: a .json, a .yml or a folder");
    }
    if (!tensors && weights_only_)
      throw Error("--weights-only is for a file of tensors, such as a .pt");
    check_free(out);
    if (text && weights_ != "combined") check_free(out.parent_path() / weights_folder(out));

    if (tensors && !fs::is_directory(in_) && is_tensor_file(FileStore().open(in_))) {
      convert_tensors(read_merged(in_), out);
    } else {
      convert_model(load_model(in_, nir), out, text, nir);
    }
    return {{"output", out.string()}};
  }

 private:
  void check_free(const fs::path& path) const {
    if (!force_ && fs::exists(path))
      throw Error(path.string(), " exists; give --force to replace it");
  }

  bool keeps_only_tensors(const fs::path& out) const {
    return weights_only_ || has_extension(out, {".safetensors", ".npz", ".npy"});
  }

  /// What default `torch.load` would refuse is left out, except for any tensors in it.
  static Value without_objects(const Value& value) {
    if (value.is<Value::Opaque>())
      return value.tensors().empty() ? Value() : Value(value.tensors());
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

  void convert_tensors(const Value& contents, const fs::path& out) const {
    if (is_checkpoint(contents)) check_checkpoint_format(contents, in_);
    if (!keeps_only_tensors(out)) return write_value(out, without_objects(contents));
    const Value* weights = contents.find("state_dict");
    const bool select = weights != nullptr && (weights_only_ || is_checkpoint(contents));
    write_tensors((select ? *weights : contents).tensors(), out);
  }

  static void write_tensors(Value::Dict tensors, const fs::path& out) {
    if (extension_of(out) == ".npy") {
      if (tensors.size() == 1) return write_value(out, tensors[0].second);
      throw Error(out.string(), ": a .npy file holds one tensor, not ", tensors.size(),
                  "; write a .npz");
    }
    if (tensors.size() == 1 && tensors[0].first.empty()) tensors[0].first = "tensor";
    write_value(out, tensors);
  }

  void convert_model(const Model& model, const fs::path& out, bool text,
                     const NirOptions& nir) const {
    if (text) {
      save_network_as(model, out,
                      NetworkSaveOptions()
                          .name(out.stem())
                          .dialect(dialect_)
                          .weights(weights_)
                          .format(extension_of(out) == ".json" ? "json" : "yaml"));
    } else if (extension_of(out) == ".nir") {
      write_nir(*model.network, out, nir);
    } else if (keeps_only_tensors(out)) {
      write_tensors(entry_values(weight_entries(*model.network)), out);
    } else {
      model.checkpoint().save(out);
    }
  }

  std::string in_, out_, dialect_ = "snn", weights_ = "separate";
  bool weights_only_ = false, force_ = false;
};

}  // namespace

SNN_COMMAND(ConvertCommand, "convert",
            "Translate between checkpoints, network files, NIR and tensor files",
            "snn convert best.pth weights.safetensors --weights-only\n"
            "snn convert runs/nmnist_mlp/best.pt model.nir\n"
            "snn convert model.nir model.pt --set nir.dt=1e-3 --set nir.reset=subtract\n"
            "snn convert model.pt saved/model.yml --dialect spaic");

}  // namespace snn::app
