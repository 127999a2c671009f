// Opt-in: snn/snn.h leaves this header out, since programs may have names like these of their own.
#pragma once

#include "snn/io/checkpoint.h"

// Summaries of files, models and registered types, as the `snn` command prints them with `--json`.
namespace snn {

/// Whether `load_model` would accept `path`: it holds a network with its weights, unlike a config.
bool is_model_file(const std::filesystem::path& path);

/// Summarises a file of tensors, events, images or MIDI, or a saved network. For event files,
/// `settings` may give `sensor`, `columns`, `time_unit` and `allow_truncated`; for a saved network,
/// `NirOptions` under the key `nir`.
Description inspect_file(const std::filesystem::path& path,
                         const Description& settings = Description::object());

/// The layers of a model with their shapes and parameter counts, and its rules and optimiser.
Description inspect_model(const Model& model);

/// The time, firing rate, synaptic operations and kernel path of each module that has run since
/// `clear_activity`, with `set_profiling` on.
Description profile_of(Module& network);

/// Every registered type and every section of a config, with each option's help, default and range.
Description type_catalog();

}  // namespace snn
