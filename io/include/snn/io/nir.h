#pragma once

#include <filesystem>
#include <memory>

#include "snn/core/module.h"

namespace snn {

/// NIR describes dynamics in continuous time. These are the choices that it leaves open. A file
/// that `write_nir` made records them, and reading uses those unless they are given. For any other
/// file they follow `tool`, and reading warns of what it assumed.
struct NirOptions : Options<NirOptions> {
  Optional<double> dt{this, "dt", unset, "length of a time step, s; default: the tool's, or 1e-4",
                      above(0)};
  Optional<std::string> reset{this, "reset", unset,
                              "after a spike: to v_reset (the default), by subtracting the "
                              "threshold at once, or by subtracting it in the next step",
                              one_of({"value", "subtract", "subtract_next"})};
  Optional<std::string> integrator{this, "integrator", unset,
                                   "I and IF nodes add r * input per step, or dt * r * input; "
                                   "default: per_step if dt * r < 0.01, and euler for writing",
                                   one_of({"per_step", "euler"})};
  Optional<Shape> input_shape{this, "input_shape", unset,
                              "shape of the input, if the network or file states none",
                              at_least(1)};
  Optional<bool> inclusive{this, "inclusive", unset, "fire at the threshold too, not only above"};
  Optional<bool> multi_spike{this, "multi_spike", unset,
                             "fire as often in a step as the threshold fits into v"};
  Optional<std::string> tool{this, "tool", unset,
                             "what wrote the file that is read; its habits are the defaults",
                             one_of({"snntorch", "spikingjelly", "sinabs", "norse"})};
};

/// Whether a file holds a NIR graph, whatever its name.
bool is_nir_file(const std::filesystem::path& path);

/// Builds the network of a Neuromorphic Intermediate Representation file. Members keep the names
/// of their nodes. A chain becomes a `Sequential`, and any other graph a `Network`.
std::shared_ptr<Module> read_nir(const std::filesystem::path& path, const NirOptions& options = {});

/// The options that `read_nir` settles on, as far as they matter to this graph. The list `assumed`
/// names those that neither `options` nor the file state.
Description nir_conventions(const std::filesystem::path& path, const NirOptions& options = {});

/// Refuses each module or option whose dynamics NIR cannot hold, and says what would mend it. Warns
/// of the conventions that another tool must be told.
void write_nir(const Module& network, const std::filesystem::path& path,
               const NirOptions& options = {});

}  // namespace snn
