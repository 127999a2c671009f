// Opt-in: snn/all.h has this header, and snn/snn.h does not.
#pragma once

#include "snn/io/checkpoint.h"

namespace snn {

struct ExportOptions : Options<ExportOptions> {
  Option<std::string> weights{this, "weights", "float32",
                              "how weights are stored; int8 has a scale for each output channel",
                              one_of({"float32", "int8"})};
  Optional<Shape> input_shape{this, "input_shape", unset,
                              "of one frame; else what the network or its data says", at_least(1)};
  Option<bool> binary_events{this, "binary_events", false,
                             "an event sets its input, instead of adding to it"};
  Option<bool> learn{this, "learn", false, "also export the rule of the head"};
  Option<int64_t> spare_classes{this, "spare_classes", 0,
                                "with learn: outputs for so many more classes",
                                between(0, 1 << 14)};
  Optional<Description> loss{this, "loss", unset,
                             "of a head that learns by backpropagation; else the config's"};
  Optional<int64_t> batch_size{this, "batch_size", unset,
                               "that its learning rate is meant for; else the config's, or 1",
                               at_least(1)};
};

/// Writes a network as C99 that needs only libm, allocates nothing and has no global state:
/// `model.h`, `model.c`, and a `main.c` that filters float32 frames. The folder must hold no other
/// files. Returns the `files`, the `input_shape` and `output_shape`, the `flash_bytes` of its
/// constants and the `ram_bytes` of its state. docs/deploy.md is the guide.
Description export_c(const Module& network, const std::filesystem::path& folder,
                     const ExportOptions& options = {});
/// The same for a model with its rules, which `learn` needs.
Description export_c(const Model& model, const std::filesystem::path& folder,
                     const ExportOptions& options = {});

/// Gives the model that was exported with `learn` what the device has learned since: `file` holds
/// the bytes of its `model_learned`. The head grows by the spare classes.
void import_learned(const Model& model, const std::filesystem::path& file);
/// Writes a copy of the checkpoint `original` with that in it. New classes are named by their
/// numbers.
void import_learned(const std::filesystem::path& original, const std::filesystem::path& file,
                    const std::filesystem::path& result);

}  // namespace snn
