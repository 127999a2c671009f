#pragma once

#include "snn/io/export.h"

namespace snn {

/// What a config says of a network's inputs and outputs, for the header.
struct ExportNotes {
  std::vector<std::string> comment = {};
  /// Each becomes a macro that initialises an array.
  std::vector<std::pair<std::string, Tensor>> lists = {};
};

Description export_with_notes(const Model& model, const std::filesystem::path& folder,
                              const ExportOptions& options, const ExportNotes& notes);

/// Throws unless an export may be written there.
void expect_export_folder(const std::filesystem::path& folder);

/// A copy of the network that computes what its export does, rounded weights included.
std::shared_ptr<Module> as_exported(const Model& model, const ExportOptions& options);

}  // namespace snn
