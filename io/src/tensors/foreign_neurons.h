#pragma once

#include "snn/core/module.h"
#include "snn/io/state_dict.h"
#include "snn/io/value.h"

namespace snn {

/// The constants that snnTorch's neurons and SpikingJelly's parametric one keep in a `state_dict`.
/// Here they are options, or the parameters of options that are learned.
class ForeignNeurons {
 public:
  /// Takes them out of `tensors`, whose keys were `original_keys` in the file, and adds the tensors
  /// that stand for them. It leaves in those of a neuron that it has an obstacle for. The module
  /// does not change until `apply`.
  ForeignNeurons(torch::nn::Module& root, Value::Dict& tensors,
                 const std::vector<std::string>& original_keys, bool reset_delay);

  /// Why some cannot be taken, each with its cure.
  const std::vector<std::string>& obstacles() const { return obstacles_; }
  /// Sets the options, and warns of what the file leaves open. Returns that for each neuron.
  Description apply(const std::string& source) const;

  struct Reading {
    std::string path;
    Module* neuron;
    /// The options that change, and those that are learned.
    Description options;
    Description conventions;
    std::string assumptions;
  };

 private:
  std::vector<Reading> readings_;
  std::vector<std::string> obstacles_;
};

/// `load_state_dict`, which also gives the result of `ForeignNeurons::apply`.
LoadReport load_weights_file(torch::nn::Module& module, const std::filesystem::path& path,
                             const StateDictOptions& options, Description& conventions);

}  // namespace snn
