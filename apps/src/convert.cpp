#include "snn/io/convert.h"

#include "command.h"

namespace snn::app {
namespace {

class ConvertCommand : public Command {
 public:
  std::vector<Flag> flags() override {
    return {
        {"IN", &in_, "a checkpoint, network file or folder, NIR file, or any tensor file"},
        {"OUT", &out_, "*.pt, *.safetensors, *.npz, *.npy, *.nir, *.json, *.yml, or a folder"},
        {"--dialect", &dialect_, "dialect of a network file: snn or spaic"},
        {"--weights", &weights_, "where a network file's weights go: separate, combined or none"},
        {"--weights-only", &weights_only_, "write a plain state_dict, not a checkpoint"},
        {"--fold", &fold_,
         "for inference: fold norms into the weights, and fix learned delays and constants"},
        {"--force", &force_, "replace OUT if it exists"}};
  }

  Description run(const Common& common) override {
    const auto options = ConvertOptions()
                             .dialect(dialect_)
                             .weights(weights_)
                             .weights_only(weights_only_)
                             .fold(fold_)
                             .force(force_)
                             .nir(common.nir_options());
    // IN may be the file that OUT replaces.
    const Description read = is_nir_file(in_) ? nir_conventions(in_, options.nir()) : Description();
    const auto written = convert_file(in_, out_, options);
    Description result = {{"output", written.string()}};
    if (!read.is_null()) result["conventions"] = read;
    if (is_nir_file(written)) result["output_conventions"] = nir_conventions(written);
    return result;
  }

 private:
  std::string in_, out_, dialect_ = "snn", weights_ = "separate";
  bool weights_only_ = false, fold_ = false, force_ = false;
};

}  // namespace

SNN_COMMAND(ConvertCommand, "convert",
            "Translate between checkpoints, network files, NIR and tensor files",
            "snn convert best.pth weights.safetensors --weights-only\n"
            "snn convert runs/nmnist_mlp/best.pt model.nir\n"
            "snn convert model.nir model.pt --set nir.tool=snntorch\n"
            "snn convert model.pt saved/model.yml --dialect spaic");

}  // namespace snn::app
