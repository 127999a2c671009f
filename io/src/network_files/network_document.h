#pragma once

#include "network_files/blueprint.h"

namespace snn {

inline constexpr const char* kWeightsFile = "_parameters_dict.pt";
inline constexpr const char* kArraysFile = "diff_para_dict.pt";
inline constexpr const char* kNoWeights =
    "it was saved without weights; to start from fresh ones, set load_weights to false";

/// Reads a `.pt` file that a network file names.
using SideFiles = std::function<Value(const std::string& name)>;

/// Our own dialect. `weights` is the option of that name, and `folder` is where `.pt` files go.
bool is_network_document(const Description& document);
SavedNetwork to_document(const Model& model, const std::string& weights, const std::string& folder);
Model from_document(const Description& document, const SideFiles& files, bool load_weights);

/// The name of the folder, beside a text file, that its `.pt` files go into.
std::string weights_folder(const std::filesystem::path& text_file);

/// `network_save`, to a text file of any name.
SavedNetwork save_network_as(const Model& model, const std::filesystem::path& path,
                             const NetworkSaveOptions& options);

}  // namespace snn
