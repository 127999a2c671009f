#pragma once

#include <filesystem>

#include "snn/io/checkpoint.h"
#include "snn/io/nir.h"
#include "snn/io/state_dict.h"

// Networks as readable files, in SPAIC's layout. docs/network-files.md describes both dialects.
namespace snn {

template <class Self>
struct FolderOptions : Options<Self> {
  template <class T>
  using Option = typename Options<Self>::template Option<T>;

  Option<std::string> name{this, "name", "network", "name of the network's folder and text file"};
  Option<std::string> directory{this, "directory", ".",
                                "the folder that holds the network's folder"};
  Option<bool> write{this, "write", true, "write the files; if false, only return their contents"};
  Option<std::string> dialect{this, "dialect", "snn",
                              "snn keeps everything; spaic is what SPAIC can load",
                              one_of({"snn", "spaic"})};
};

struct NetworkSaveOptions : FolderOptions<NetworkSaveOptions> {
  Option<std::string> format{this, "format", "json", "format of the text file",
                             one_of({"json", "yaml"})};
  Option<std::string> weights{
      this, "weights", "separate",
      "where weights go: .pt files beside the text file, into it, or nowhere",
      one_of({"separate", "combined", "none"})};
};

/// A saved network, in memory.
struct SavedNetwork {
  /// The path of the text file.
  std::filesystem::path path;
  Description document;
  /// The `.pt` files, by their paths from the text file.
  Value::Dict files;
};

/// Saves a network, with its rules, optimiser and schedule, as `<directory>/<name>/<name>.json` or
/// `.yml` and `parameters/*.pt`. Unlike a checkpoint, it holds no activity.
SavedNetwork network_save(const Model& model, const NetworkSaveOptions& options = {});
template <class Impl>
SavedNetwork network_save(const torch::nn::ModuleHolder<Impl>& network,
                          const NetworkSaveOptions& options = {}) {
  return network_save(Model{network.ptr()}, options);
}

struct NetworkLoadOptions : Options<NetworkLoadOptions> {
  Option<bool> load_weights{this, "load_weights", true,
                            "load the saved weights; if false, initialise new ones"};
  Option<std::string> device{this, "device", "cpu", "device to load the network onto"};
};

/// Loads our dialect or any of SPAIC's, given the text file or its folder.
Model network_load(const std::filesystem::path& path, const NetworkLoadOptions& options = {});
Model network_load(const SavedNetwork& saved, const NetworkLoadOptions& options = {});

struct StateOptions : FolderOptions<StateOptions> {
  Optional<std::string> device{this, "device", unset,
                               "device to move the network to after loading"};
};

/// Saves the weights alone, as `<directory>/<name>/parameters/_parameters_dict.pt`.
StateDict save_state(const torch::nn::Module& network, const StateOptions& options = {});
/// Loads that file, or a given state, with our keys or SPAIC's. The network's name in SPAIC's keys
/// does not matter.
void state_from_dict(torch::nn::Module& network, const StateOptions& options);
void state_from_dict(torch::nn::Module& network, const StateDict& state,
                     const StateOptions& options = {});

/// Loads a checkpoint, a network file of either dialect or its folder, or a NIR file.
Model load_model(const std::filesystem::path& path, const NirOptions& nir = {});

}  // namespace snn
