#pragma once

#include "snn/io/checkpoint.h"

namespace snn {

/// Whether a tree that was read from a file is one of our checkpoints, of any version.
bool is_checkpoint(const Value& contents);

/// Throws unless it is one, of a version that this release reads.
void check_checkpoint_format(const Value& contents, const std::string& source);

/// The names of the state that it was saved without.
std::set<std::string> ignored_in(const Value& contents);

/// `read_value`, but a manifest comes with its shards merged into it.
Value read_merged(const std::filesystem::path& path);

/// What `load_checkpoint` does with the tree that it has read.
Model rebuild_model(const Value& contents, const std::string& source);

/// Lets a model's BPTT rule stop recording, should the model be used only for inference.
void mark_as_loaded(const Model& model);

/// "train", "eval" or "frozen", by dotted path. A module that is left out follows its parent.
using Modes = std::map<std::string, std::string>;
Modes modes_of(torch::nn::Module& network);
void set_modes(torch::nn::Module& network, const Modes& modes);

/// The dotted names within `network` of an optimiser's parameters, or null if any is elsewhere.
Description parameter_names(const torch::nn::Module& network, const Optimizer& optimizer);
/// The inverse; null names mean all the parameters.
std::vector<Tensor> parameters_named(const torch::nn::Module& network, const Description& names);

}  // namespace snn
