#pragma once

#include <torch/nn/module.h>

#include <filesystem>
#include <string>
#include <utility>
#include <vector>

#include "snn/core/options.h"

namespace snn {

using StateDict = torch::OrderedDict<std::string, Tensor>;

/// The parameters and persistent state of any torch module, under Python's names. As there, the
/// tensors share the module's memory.
StateDict state_dict(const torch::nn::Module& module);

/// Writes the `state_dict` alone, as a `.pt`, `.safetensors` or `.npz` file.
void save_state_dict(const torch::nn::Module& module, const std::filesystem::path& path);

/// How the keys of a file become those of a module; applied in this order.
struct StateDictOptions : Options<StateDictOptions> {
  Optional<std::string> key{this, "key", unset,
                            "dotted path of the sub-tree to load; default: state_dict, "
                            "model_state_dict, model or net, if the file has one"};
  Optional<std::vector<std::string>> strip{
      this, "strip", unset,
      "prefixes to drop from keys; default: a prefix of all keys that the module lacks"};
  Option<Description> rename{this, "rename", Description::object(),
                             "new names for keys, or for modules at the start of keys"};
  Option<bool> strict{this, "strict", true, "refuse missing, extra and mis-shaped keys"};
  Option<bool> reset_delay{this, "reset_delay", true,
                           "for snnTorch's neurons: their option, which the file does not record"};
};

/// The keys that a load with `strict(false)` skipped.
struct LoadReport {
  std::vector<std::string> missing, unexpected;
  /// "fc.weight: expected [3, 4], got [4, 3]"
  std::vector<std::string> mismatched;
};

/// Copies weights into a module, converting device and dtype. After an error it is unchanged.
/// The constants of snnTorch's neurons, and SpikingJelly's `w`, set the options of the neuron that
/// has their name.
///
///     load_state_dict(*net, "best.pth", StateDictOptions().rename({{"fc", "head"}}));
LoadReport load_state_dict(torch::nn::Module& module, const std::filesystem::path& path,
                           const StateDictOptions& options = {});
LoadReport load_state_dict(torch::nn::Module& module, const StateDict& weights,
                           const StateDictOptions& options = {});

}  // namespace snn
